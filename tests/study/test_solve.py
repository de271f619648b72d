"""Solving for a power."""

import math

import numpy as np
import pytest
from measurements.searches import CURVES, KnownCurve, accuracy, searched
from models import assert_identical, run, setting
from scipy.special import ndtr, ndtri

import ghlsim
from ghlsim.report.figures.pictures import pictures
from ghlsim.storage.chunks import ChunkStore
from ghlsim.study.model.settings import PowerGoal
from ghlsim.study.solve.curve import PowerCurve, PowerEstimate
from ghlsim.study.solve.search import solution_of

SQUARE = setting(mean="exp(0.5 + 0.3 * x + b * x**2)", parameters={"b": 0.04}, tests=["link"])
FOR_N = {"for": "n", "power": 0.8, "between": [20, 1000]}
FOR_B = {"for": "b", "power": 0.8, "between": [0, 0.2]}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["n, for 0.8", "A misfit at a hundredth of the range", "n, where it levels off at 0.82"]
)
def test_the_answers_of_tests_whose_power_is_known(name):
    found = accuracy(CURVES[name], searches=200, seed=2)
    assert found.within >= 0.95 and found.coverage >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / 200)
    assert found.mean_replicates < 10_000 and found.most_replicates <= 20_000


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 0.75])
def test_the_interval_covers_where_the_power_rises_steeply_and_levels_off(start):
    goal = PowerGoal("J", 0.8, 0, 1, step=None)
    known = KnownCurve(goal, lambda size: np.clip(40 * (size - start), 0, 2.6))
    assert accuracy(known, searches=100, seed=2).coverage >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / 100)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shift", [lambda size: min(8 * size, 2.45), lambda size: 2.55 * math.sin(2.1 * size)]
)
def test_a_power_that_barely_reaches_the_target_always_gets_a_note(shift):
    known = KnownCurve(PowerGoal("J", 0.8, 0, 1, step=None), shift)
    rng = np.random.default_rng(0)
    assert all(searched(known, rng)[0].notes for _ in range(40))


def notes_for(shift, low=0.0, high=1.0):
    known = KnownCurve(PowerGoal("J", 0.8, low, high, step=None), shift)
    solution, replicates = searched(known, np.random.default_rng(0))
    assert replicates <= 20_000
    return solution, " ".join(solution.notes)


def test_what_is_said_of_awkward_curves():
    flat, notes = notes_for(lambda size: 1.645 * min(10 * size, 1))
    assert math.isnan(flat.value) and "never reaches 0.8" in notes and "monotone" not in notes
    assert flat.power == pytest.approx(0.5, abs=0.06)

    early, notes = notes_for(lambda size: 4 + size)
    assert math.isnan(early.value) and "already" in notes

    hump, notes = notes_for(lambda size: 16 * size * (1 - size))
    assert hump.value == pytest.approx(0.192, abs=0.01) and "not monotone" in notes

    falling, notes = notes_for(lambda size: -5 * size, low=-1, high=0)
    assert falling.ci_low < falling.value < falling.ci_high and notes == ""
    assert falling.value == pytest.approx(-0.497, abs=0.02)

    jump, notes = notes_for(lambda size: 5 * (size > 0.3))
    assert jump.value == pytest.approx(0.3, abs=1e-4) and "jumps" in notes


@pytest.mark.slow
@pytest.mark.parametrize("solve", [FOR_N, FOR_B])
def test_a_glms_answer_holds_for_a_fresh_seed(solve, cli):
    result = run(SQUARE | {"solve": solve}, report=True)
    (answer,) = result.solutions.itertuples()
    assert ("n" in result.solutions) == (solve["for"] != "n") and answer.note == ""
    assert answer.replicates == len(result.replicates) <= 10_000
    at_answer = {"n": answer.value} if solve is FOR_N else {"parameters": {"b": answer.value}}
    (check,) = run(SQUARE | at_answer, seed=1, replicates=20_000).rates.itertuples()
    assert abs(check.rate - 0.8) < 0.02 + 2 * check.mcse

    tried = result.rates.iloc[-1]
    place = ["--scenario", tried["scenario"], "--n", tried["n"], "--replicate", 7]
    assert "equal the stored" in cli("replay", result.folder, *place)
    (ax,) = pictures(result)[0].draw().axes
    assert ax.lines[0].get_xdata().tolist() == result.solution_points["value"].tolist()


@pytest.mark.slow
def test_a_search_is_repeatable_resumable_and_shared(computed, monkeypatch):
    study = SQUARE | {"solve": FOR_N, "groups": [5, 10]}
    whole = run(study, tests=["link", "ghl"], name="whole")
    assert len({(x[1], x[4]) for x in computed}) < len(computed)  # the tests share data
    assert whole.solutions[["test", "groups"]].drop_duplicates().shape == (4, 2)
    alone = run(study, chunk_size=170, name="alone").solutions
    assert_identical(alone, whole.solutions.query("test == 'link'"))

    write, written = ChunkStore.write, []

    def write_until_stopped(store, key, chunk):
        if len(written) == 11:
            raise KeyboardInterrupt
        written.append(write(store, key, chunk))

    computed.clear()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ChunkStore, "write", write_until_stopped)
        run(study)
    first = run(study)
    assert_identical(first.solutions, alone)
    computed.clear()
    grown = run(study | {"tests": ["link", "ghl"]})
    assert grown.folder == first.folder and {result[2] for result in computed} == {"ghl"}
    assert_identical(grown.solutions, whole.solutions)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"solve": FOR_B, "null_scenario": "b=0"},
        {
            "solve": FOR_N | {"between": [20, 200], "step": 4},
            "scenarios": {"right": {"parameters": {"b": 0}}, "wrong": {"parameters": {"b": 0.05}}},
            "null_scenario": "right",
        },
    ],
)
def test_a_users_test_that_needs_its_null_scenario(keys):
    def too_eager(replicate):
        shift = 6 * replicate.parameters["b"] * len(replicate.y) ** 0.5
        return ndtr(-replicate.rng.normal(shift + 1))

    result = run(SQUARE | keys, tests=[too_eager])
    (answer,) = result.solutions.itertuples()
    b, n = (answer.value, 40) if answer.solved_for == "b" else (0.05, answer.value)
    assert n % 4 == 0 and len(result.replicates) <= 20_000
    assert ndtr(6 * b * n**0.5 + ndtri(0.05)) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"solve": {"for": "n", "power": 0.8}}, "'between' is missing"),
        ({"solve": FOR_N | {"power": 80}}, "between 0 and 1"),
        ({"solve": FOR_N | {"power": 0.03}}, "above alpha"),
        ({"solve": FOR_N | {"between": [500, 50]}}, "lower end first"),
        ({"solve": FOR_N | {"between": [5, 50]}, "tests": ["ghl"]}, "10 groups need more"),
        ({"solve": FOR_N | {"step": 7}}, "multiples"),
        ({"solve": FOR_N, "alpha": [0.01, 0.05]}, "one alpha"),
        ({"solve": FOR_N, "null_hypothesis": True}, "no scenario has a wrong model"),
        ({"solve": FOR_B | {"for": "J"}}, "nothing uses J"),
        ({"solve": FOR_B | {"between": [0, 1e6]}}, "mean must be"),
    ],
)
def test_bad_values(changes, words, tmp_path):
    with pytest.raises(ghlsim.GhlsimError, match=words):
        run(SQUARE | changes)
    assert not (tmp_path / "results").exists()


def quick(replicate):
    return ndtr(-replicate.rng.normal(0.2 * len(replicate.y) ** 0.5))


@pytest.mark.slow
def test_another_goal_leaves_the_first_ones_folder_alone():
    study = setting(tests=[quick], solve={"for": "n", "power": 0.9, "between": [20, 30]})
    first = run(study)
    assert run(study | {"solve": study["solve"] | {"power": 0.95}}).folder != first.folder


def two_points(null_error, shares_null=False):
    low = PowerEstimate(100, 0, power=0.74, used=9000, omitted=0, null_error=null_error)
    high = low._replace(value=110, place=1, power=0.86)
    return PowerCurve([low, high], shares_null)


@pytest.mark.parametrize("shares_null, share_kept", [(True, 1), (False, 0.5**0.5)])
def test_the_null_scenarios_error_is_part_of_a_solutions(shares_null, share_kept):
    own = two_points(0).segments[0].error_at(0.5)
    both = two_points(0.02, shares_null).segments[0].error_at(0.5)
    assert both == pytest.approx(math.hypot(own, 0.02 * share_kept), rel=0.07)


def test_a_solved_n_is_rounded_up():
    goal = PowerGoal("n", 0.8, 100, 110, step=1)
    share = (ndtri(0.8) - ndtri(0.74)) / (ndtri(0.86) - ndtri(0.74))
    assert solution_of(goal, two_points(0)).value == math.ceil(goal.value_at(share)) == 105
