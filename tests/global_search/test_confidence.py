"""How sure a result says that it is, and the fresh searches of a front."""

import dataclasses
import json

import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.api.stages import STAGES
from jaxtraj.global_search.grids.stages import SearchAfresh

MARS = jt.load("earth-mars")
DAY = 86400.0


def test_times_reached_counts_the_guesses_and_is_saved(searched, command, tmp_path):
    found = searched("earth-mars")
    assert np.sum(found.outcomes.solution == 0) <= found.times_reached <= found.hits[0]
    assert found.times_reached > 1 and found.advice == ""
    found.save(tmp_path / "a.nc")
    report = json.loads(command("show", tmp_path / "a.nc", "--json")[1])
    assert report["times_reached"] == found.times_reached
    assert f"independently {found.times_reached} times" in command("show", tmp_path / "a.nc")[1]


def test_hops_that_return_to_their_root_do_not_confirm_it(searched):
    outcomes = searched("earth-mars").outcomes
    found = jt.search(MARS, guesses=outcomes.guesses[outcomes.solution == 0][:1])
    assert found.hits[0] > 1 and found.times_reached == 1
    assert "only once, so a better one may exist" in found.advice


def test_a_lone_hit_among_rivals_is_a_warning():
    venus = jt.load("earth-venus")
    with pytest.warns(jt.SearchWarning, match="a better one may exist"):
        found = jt.search(venus, guesses=6, escalate=False, seed=0)
    assert found.times_reached == 1 and len(found.solutions) > 1


def test_batches_and_grids_count_too(command, tmp_path):
    durations = ["100 day", "348.795 day", "360 day"]
    results = [
        jt.search([MARS.replace(duration=duration) for duration in durations]),
        jt.sweep(MARS, duration=durations),
        jt.pareto(MARS, duration=durations),
    ]
    for result in results:
        assert result.times_reached[0] == 0 and np.all(result.times_reached[1:] > 1)
        result.save(tmp_path / "a.nc")
        table = jt.load_result(tmp_path / "a.nc").to_dataframe()
        assert table["times_reached"].tolist() == result.times_reached.tolist()
        assert "only once" not in command("show", tmp_path / "a.nc")[1]
    lone = dataclasses.replace(results[-1], _times_reached=np.array([0, 1, 5]))
    lone.save(tmp_path / "a.nc")
    assert "1 reached only once, so a better" in command("show", tmp_path / "a.nc")[1]


@pytest.fixture(scope="module")
def venus_front():
    """A front of many branches, and the best that a search finds at each duration."""
    problem, durations = jt.load("earth-venus"), np.linspace(700, 1300, 4) * DAY
    return problem, durations, [jt.search(problem.replace(duration=one)) for one in durations]


@pytest.mark.xdist_group("venus-front")
@pytest.mark.filterwarnings("ignore::jaxtraj.SearchWarning")
def test_fresh_searches_or_seeds_mend_a_front_from_too_few_guesses(venus_front, monkeypatch):
    problem, durations, searches = venus_front
    best = np.array([found.best.final_mass for found in searches])
    meagre = {"duration": durations, "guesses": 2, "branches": 1, "seed": 0}
    assert np.all(jt.pareto(problem, **meagre).final_mass > best - 1e-4)

    stages = [stage for stage in STAGES if not isinstance(stage, SearchAfresh)]
    monkeypatch.setitem(jt.pareto.__globals__, "STAGES", stages)
    assert np.any(jt.pareto(problem, **meagre).final_mass < best - 1)
    assert np.all(jt.pareto(problem, seeds=searches, **meagre).final_mass > best - 1e-4)


@pytest.mark.parametrize(
    ("seeds", "field"), [(3, "seeds"), ([0, 1], "seeds[0]"), ("abc", "seeds"), ([MARS], "seeds[0]")]
)
def test_bad_seeds_are_refused(seeds, field):
    with pytest.raises(jt.InputError, match="solutions of this problem") as error:
        jt.pareto(MARS, duration=["340 day"], seeds=seeds)
    assert error.value.field == field


@pytest.mark.slow
def test_a_three_body_front_is_as_good_as_its_searches(pytestconfig):
    problem = jt.load(pytestconfig.rootpath / "experiments" / "dro-halo.toml")
    front = jt.pareto(problem, duration={"start": "10 day", "stop": "30 day", "count": 11})
    assert np.all(front.final_mass[[8, 10]] > np.array([984.7223, 984.6285]) - 1e-3)
