"""`jaxtraj propagate`."""

from typing import Annotated

import typer

from .. import options
from ..delivery import require_distinct
from ..terminal import NOTHING_FOUND


def propagate(
    file: options.File,
    states: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="States to fly: CSV, Horizons, CCSDS, GMAT or STK."),
    ] = None,
    duration: Annotated[
        str | None, typer.Option(help='Such as "10 day"; negative flies backwards.')
    ] = None,
    samples: Annotated[int, typer.Option(help="Even times to report, the last at the end.")] = 1,
    stm: Annotated[bool, typer.Option("--stm", help="Add state transition matrices.")] = False,
    smoothing: Annotated[float, typer.Option(help="Of the throttle; 0 is exact.")] = 0.0,
    tolerance: Annotated[float, typer.Option(help="On the scaled error of a step.")] = 1e-12,
    backend: options.Backend = "auto",
    output: Annotated[
        str | None, typer.Option(metavar="FILE.csv", help="Save a row for each member and time.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Fly states under a problem's dynamics, with thrust if they come with costates."""
    from ...files import require_writable
    from ...io.problem_file import read
    from ...propagation import propagate as fly
    from .. import flights

    require_distinct(file=file, states=states, output=output)
    if output is not None:
        require_writable(output, "output")
    source = read(file)
    members = flights.members_of(source, states)
    setting = flights.setting_of(source.problem, members, states is not None)
    arguments = flights.arguments(source, members, duration, samples, stm)
    flown = fly(**arguments, smoothing=smoothing, tolerance=tolerance, backend=backend)
    ephemeris = flights.ephemeris_of(source.problem, members, states is not None)
    flights.deliver(source.problem, setting, ephemeris, arguments["times"], flown, output, as_json)
    if flown.status.all():
        raise typer.Exit(NOTHING_FOUND)
