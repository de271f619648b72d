"""The warnings follow the manual's rules, and the script that measures them counts rightly."""

import measure_warnings
import numpy as np
import pytest
import warning_rules
from measure_warnings import Size
from measurements.random_designs import correct_fits, random_design
from models import glm

from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK
from ghlsim.glm.user.statsmodels_fits import as_model
from ghlsim.gof.calibration.asymptotic import with_warned
from ghlsim.gof.calibration.choice import objection_to, request_for
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.rules import cautions_of
from ghlsim.gof.methods import TESTS, find_test

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def requests():
    batches = []
    for number in range(500):
        rng = np.random.default_rng([1, number])
        batches.append(correct_fits(random_design(rng), rng, replicates=1))
    # Two limits matter only in fits that are smaller than any of those.
    x = np.linspace(1, 2, 15)
    one_coefficient = glm(np.arange(15) % 4 + 3, x[:, None])
    successes = np.array([0, 1, 1, 0, 2, 1, 2, 1])
    few_trials = glm(np.c_[successes, 2 - successes], np.vander(x[:8], 2), "binomial", "logit")
    batches += [as_model(fit).fits for fit in (one_coefficient, few_trials)]
    seeds = Streams((0,), range(1)).seeds
    return [request_for(fits, groups=10, seeds=seeds) for fits in batches if fits.status[0] == OK]


def results(name, requests):
    if name == "textbook":
        test = find_test("osius_rojek")(centre="textbook")
    else:
        test = find_test(name).taking(n_resamples=1)
    for request in requests:
        has_ten_rows_a_column = request.fits.mu.size == 10 * request.fits.kept.sum()
        if name in ("variance", "spread") and has_ten_rows_a_column:
            continue  # its leverage is on the limit, where rounding decides
        if not objection_to(test, request.fits) and request.outcome(test).status[0] == OK:
            yield test, request, request.outcome(test)


@pytest.fixture(scope="module")
def cases(requests):
    """Each test of each fit, with the warnings that the manual's rules give it."""
    return {
        name: [
            (test, request, outcome, rule(request.shared(warning_rules.measures), outcome))
            for test, request, outcome in results(name, requests)
        ]
        for name, rule in warning_rules.RULES.items()
    }


def follows_the_rules(test, request, outcome, expected):
    given = cautions_of(test, request, outcome)
    if len(given) != len(expected):
        return False
    return all(words in caution.cause for caution, words in zip(given, expected, strict=True))


@pytest.mark.parametrize("name", warning_rules.RULES)
def test_a_test_warns_where_the_manual_says(cases, name):
    own = cases[name]
    assert {bool(expected) for *_, expected in own} == {True, False}
    for test, request, outcome, expected in own:
        assert follows_the_rules(test, request, outcome, expected), (
            expected,
            cautions_of(test, request, outcome),
        )


@pytest.mark.parametrize("number", range(40))
def test_a_batch_warns_in_just_the_fits_that_warn_alone(number):
    rng = np.random.default_rng([3, number])
    fits = correct_fits(random_design(rng), rng, replicates=6)
    fits = fits.take(fits.status == OK)
    request = request_for(fits, groups=10, seeds=Streams((0,), range(len(fits))).seeds)
    for name in TESTS:
        test = find_test(name).taking(n_resamples=1)
        if not len(fits) or objection_to(test, fits):
            continue
        [outcome] = with_warned(test, request, [request.outcome(test)])
        for position in np.flatnonzero(outcome.status == OK):
            single = request.single(position)
            warns = bool(cautions_of(test, single, single.outcome(test)))
            assert outcome.details["warned"][position] == warns, name


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("threshold", measure_warnings.THRESHOLDS)
def test_those_fits_lie_on_both_sides_of_every_threshold(cases, monkeypatch, threshold, factor):
    usual = getattr(thresholds, threshold)
    monkeypatch.setattr(thresholds, threshold, factor * usual)
    changed = next(case for own in cases.values() for case in own if not follows_the_rules(*case))
    monkeypatch.setattr(thresholds, threshold, usual)
    assert follows_the_rules(*changed)


def test_combined_warns_for_ghl_and_the_link_test_or_for_long_tails(requests):
    seen = set()
    for test, request, outcome in results("combined", requests):
        parts = [*results("ghl", [request]), *results("link", [request])]
        if len(parts) < 2:
            continue
        given = cautions_of(test, request, outcome)
        inherited = {each for part, _, own in parts for each in cautions_of(part, request, own)}
        measures = request.shared(warning_rules.measures)
        has_scale = measures.alpha_estimated or measures.dispersion_error > 0
        if inherited:
            assert set(given) == inherited and len(given) == len(inherited)
        else:
            assert len(given) == (has_scale and len(warning_rules.long_tails(measures)))
        seen.add((bool(inherited), bool(given)))
    assert len(seen) == 3


def test_the_script_counts_wrong_and_sound_sizes():
    doubled = [("GHL_MOST_WIDTH", 2.0)]
    sizes = [
        Size("ghl", rate=0.2, warns=True, flipped_by=doubled),
        Size("ghl", rate=0.09, warns=False, flipped_by=[("GHL_MOST_WIDTH", 0.5)]),
        Size("ghl", rate=0.01, warns=True, flipped_by=[]),
        Size("ghl", rate=0.08, warns=True, flipped_by=doubled),
        Size("ghl", rate=0.02, warns=False, flipped_by=[]),
    ]
    assert "| `ghl` | 1 of 2 | 1 of 1 | 1 of 2 | 0.020 to 0.090 |" in (
        measure_warnings.table_by_test(sizes)
    )
    assert "| `GHL_MOST_WIDTH` | 6 | +1 wrong, +0 sound | -1 wrong, -1 sound |" in (
        measure_warnings.table_by_threshold(sizes)
    )


def test_most_sizes_without_a_warning_are_sound_and_many_with_one_are_not():
    sizes = [
        size
        for number in range(16)
        for size in measure_warnings.sizes_on_design(seed=2, number=number, replicates=500)
    ]
    sound = {
        warns: np.mean([size.verdict == "sound" for size in sizes if size.warns == warns])
        for warns in (True, False)
    }
    assert sound[False] > 0.85 and sound[True] < 0.7
