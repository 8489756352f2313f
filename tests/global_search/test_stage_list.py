import dataclasses

import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.api.stages import STAGES
from jaxtraj.global_search.options import Options
from jaxtraj.global_search.search import Scope, Search, SearchStage

MARS = jt.load("earth-mars")
BLIND = {"Multistart", "ThrustHomotopy", "ShootingInSegments", "MinimumTimeCheck"}


def escalation_of(problem):
    own = (stage for stage in STAGES if Scope.ONE in stage.scope and not stage.is_first_pass)
    return {type(stage).__name__ for stage in own if stage.applies(problem)}


@pytest.mark.parametrize(
    ("example", "expected"),
    [
        ("mars-assist", {"LambertSeeds"}),
        ("leo-geo-five-burns", {"BurnStarters", "SecondOpinion", *BLIND}),
        ("gto-halo", {"RelaxedPaths", "SecondOpinion", "MassFlowHomotopy", *BLIND}),
    ],
)
def test_each_kind_of_problem_has_its_own_stages(example, expected):
    assert escalation_of(jt.load(example)) == expected


def test_bounded_dates_take_descents_in_place_of_the_stages_for_fixed_ones():
    fixed, bounded = map(escalation_of, (MARS, MARS.replace(duration=jt.Bounds(max="400 day"))))
    assert bounded - fixed == {"DateDescent"}
    assert fixed - bounded == {"FromCoast", "SecondOpinion", "BurnShares"}


@dataclasses.dataclass
class Noted(SearchStage):
    name: str
    scope: Scope = Scope.ONE
    fits: bool = True
    repeats: bool = False
    is_first_pass: bool = False
    gives_up: bool = False

    def applies(self, problem):
        return self.fits

    def run(self, search, members):
        np.testing.assert_array_equal(members, [0])
        (case,) = search.cases(members)
        case.log.append(self.name)
        case.out_of_reach = self.gives_up


@pytest.mark.parametrize(("escalate", "expected"), [(True, "arbrc"), (False, "a")])
def test_the_driver_runs_what_applies_in_order_until_a_case_is_closed(escalate, expected):
    stages = [
        Noted("a", is_first_pass=True),
        Noted("x", fits=False),
        Noted("r", repeats=True),
        Noted("y", scope=Scope.BATCH | Scope.GRID, is_first_pass=True),
        Noted("b"),
        Noted("c", gives_up=True),
        Noted("z"),
    ]
    options = Options.checked(MARS, stages, None, 0, 0.0, "native", None, None, escalate=escalate)
    (case,) = Search.of_one(MARS, options).drive().main.cases
    assert "".join(case.log) == expected
