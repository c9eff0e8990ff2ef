"""The error rate of each engine, for each kind of response, by simulations that can fail.

A fit has one false discovery proportion, but dozens of null p-values, so the p-values tell a
level from twice that level in far fewer fits. The spike-and-slab engine has no valid p-values,
and its probabilities are checked instead. Everything here goes through the public API.
"""

from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit, softmax

from hvs_sklearn import HypergraphSelector

from .oracles import assert_controlled, assert_error_rate

# A fit may warn of its own accord, and must hold the level whether it does or not.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CORRELATION = 0.6
ROWS_PER_GROUP = 4
# A category of over 300 levels is absorbed.
LEVELS = np.repeat(np.arange(310), ROWS_PER_GROUP)


class Data(NamedTuple):
    """What a fit is given."""

    X: Any
    y: np.ndarray
    groups: np.ndarray | None = None


def numbers(X, effect, rng):
    return Data(X, effect + rng.normal(size=len(X)))


def counts(X, effect, rng):
    return Data(X, rng.poisson(np.exp(0.5 + effect / 2)))


def two_classes(X, effect, rng):
    return Data(X, rng.random(len(X)) < expit(2 * effect))


def several_classes(X, effect, rng):
    chances = softmax(np.outer(effect, [-1.3, 0, 1.3]), axis=1)
    return Data(X, np.array(list("abc"))[rng.multinomial(1, chances).argmax(axis=1)])


def trials(X, effect, rng):
    n_trials = rng.integers(2, 9, len(X))
    successes = rng.binomial(n_trials, expit(effect))
    return Data(X, np.column_stack([successes, n_trials - successes]))


def censored_times(X, effect, rng):
    time, end = rng.exponential(np.exp(-effect)), rng.exponential(3, len(X))
    return Data(X, np.rec.fromarrays([time < end, np.minimum(time, end)], names="event,time"))


def several_responses(X, effect, rng):
    shared, own = rng.normal(size=(len(X), 1)), rng.normal(size=(len(X), 2))
    return Data(X, np.outer(effect, [1, -0.5]) + 0.6 * shared + 0.8 * own)


def grouped_numbers(X, effect, rng):
    groups = np.arange(len(X)) // ROWS_PER_GROUP
    return numbers(X, effect + rng.normal(size=len(X))[groups], rng)._replace(groups=groups)


def grouped_classes(X, effect, rng):
    groups = np.arange(len(X)) // ROWS_PER_GROUP
    intercepts = 0.7 * rng.normal(size=len(X))[groups]
    return two_classes(X, effect + intercepts, rng)._replace(groups=groups)


def correlated_columns(n_rows, n_columns, kind, rng):
    """Draw AR(1) columns. Grouped rows share half of their variance, so that groups matter."""
    noise = rng.normal(size=(n_rows, n_columns))
    if kind in (grouped_numbers, grouped_classes):
        shared = rng.normal(size=noise.shape)[np.arange(n_rows) // ROWS_PER_GROUP]
        noise = (noise + shared) / np.sqrt(2)
    return lfilter([np.sqrt(1 - CORRELATION**2)], [1, -CORRELATION], noise, axis=1)


def three_effects(X, is_curved):
    """Return the effect of three columns that have null neighbours, and those columns."""
    true = [2, 6, 10]
    first, second, third = X[:, true].T
    if is_curved:
        return 0.6 * (first + 1.5 * np.tanh(2 * second) - third + 0.7 * first * third), true
    return 0.6 * (first + second - third), true


def beside_a_category(X):
    return pd.DataFrame(X).rename(columns=str).assign(shop=pd.Categorical(LEVELS))


def selector_for(test, **options):
    """Read a test's name, after which "with curves" asks for those."""
    name, _, curves = test.partition(" with ")
    return HypergraphSelector(test=name, nonlinear=bool(curves) or "auto", **options)


def false_positives(selector, data, true, level):
    """Return how many null columns have a p-value under the level, and how many should."""
    pvalues = np.delete(selector.fit(data.X, data.y, groups=data.groups).pvalues_, true)
    # The split has no p-value for a column that it screened out.
    return np.sum(pvalues <= level), level * np.isfinite(pvalues).sum()


def assert_calibrated(kind, test, screening, shape, level, rng):
    """Check the null p-values. A test with curves gets a truth that bends and has a product."""
    selector = selector_for(test, screening=screening, random_state=rng)

    def fit():
        X = correlated_columns(*shape, kind, rng)
        effect, true = three_effects(X, is_curved="curves" in test)
        return false_positives(selector, kind(X, effect, rng), true, level)

    assert_error_rate(fit() for _ in count())


def name_of(value):
    return getattr(value, "__name__", None)


# The step-up reads the far tail, so each level is as low as the cost of a fit allows.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "test", "n_rows", "level"),
    [
        (numbers, "gaussian", 150, 0.01),
        (numbers, "auto with curves", 400, 0.01),
        (counts, "poisson", 400, 0.01),
        (counts, "poisson with curves", 400, 0.025),
        (counts, "auto with curves", 400, 0.025),
        (two_classes, "binomial", 600, 0.01),
        (two_classes, "auto with curves", 600, 0.025),
        (several_classes, "multinomial", 600, 0.01),
        (several_classes, "auto with curves", 600, 0.025),
        (trials, "binomial", 400, 0.01),
        (trials, "binomial with curves", 400, 0.025),
        (censored_times, "cox", 400, 0.01),
        (censored_times, "auto with curves", 400, 0.025),
        (several_responses, "gaussian", 150, 0.01),
        (several_responses, "auto with curves", 400, 0.05),
        (grouped_numbers, "mixed", 400, 0.025),
        (grouped_numbers, "auto with curves", 400, 0.05),
        (grouped_classes, "auto with curves", 600, 0.05),
    ],
    ids=name_of,
)
def test_the_full_model(kind, test, n_rows, level, rng):
    assert_calibrated(kind, test, None, (n_rows, 40), level, rng)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "test"),
    [
        (numbers, "auto"),
        (counts, "poisson"),
        (two_classes, "auto"),
        (several_classes, "auto"),
        (several_responses, "auto"),
    ],
    ids=name_of,
)
def test_double_selection(kind, test, rng):
    assert_calibrated(kind, test, "double", (200, 300), 0.005, rng)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "test"),
    [
        (numbers, "gaussian"),
        (numbers, "auto with curves"),
        (counts, "poisson"),
        (two_classes, "auto with curves"),
        (several_classes, "multinomial"),
        (trials, "binomial"),
        (censored_times, "cox"),
        (several_responses, "gaussian"),
        (grouped_numbers, "mixed"),
    ],
    ids=name_of,
)
def test_the_split(kind, test, rng):
    assert_calibrated(kind, test, "split", (400, 100), 0.05, rng)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [numbers, counts, two_classes, several_classes, censored_times], ids=name_of
)
def test_the_columns_beside_a_large_category(kind, rng):
    selector = HypergraphSelector()

    def fit():
        # Every column follows the levels' effects, and would be found if those were ignored.
        of_levels = 0.5 * rng.normal(size=len(LEVELS))[LEVELS]
        X = correlated_columns(len(LEVELS), 40, kind, rng) + of_levels[:, None]
        effect, true = three_effects(X, is_curved=True)
        data = kind(beside_a_category(X), effect + of_levels, rng)
        return false_positives(selector, data, [*true, -1], 0.05)

    assert_error_rate(fit() for _ in count())
    assert "within the levels" in selector.guarantee_


@pytest.mark.slow
@pytest.mark.parametrize("kind", [numbers, two_classes], ids=name_of)
def test_a_large_category_that_only_follows_a_true_column(kind, rng):
    """A fit has only one such p-value, so the level is high."""
    selector = HypergraphSelector()

    def fit():
        X = rng.normal(size=(len(LEVELS), 1)) + rng.normal(size=(len(LEVELS), 1))[LEVELS]
        return false_positives(selector, kind(beside_a_category(X), 0.5 * X[:, 0], rng), [0], 0.25)

    assert_error_rate(fit() for _ in count())
    assert "within the levels" in selector.guarantee_


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "test", "size"),
    [
        (numbers, "auto", 0.24),
        (counts, "poisson", 0.27),
        (two_classes, "binomial", 0.33),
        (several_classes, "multinomial", 0.36),
        (censored_times, "cox", 0.25),
        (grouped_numbers, "mixed", 0.33),
    ],
    ids=name_of,
)
def test_the_spike_and_slab(kind, test, size, rng):
    """No more findings are false than their probabilities say. A high level admits many."""
    selector = selector_for(test, fdr=0.4, screening="sparse")

    def fit():
        X = correlated_columns(300, 80, kind, rng)
        # The effects are near the limit of detection, so that many findings are in doubt.
        true = rng.permutation(80)[:25]
        data = kind(X, X[:, true] @ rng.choice([-size, size], len(true)), rng)
        found = selector.fit(data.X, data.y, groups=data.groups).summary()
        expected = (1 - found.probability).sum()
        return sum(set(true).isdisjoint(members) for members in selector.rejected_sets_), expected

    assert_error_rate(fit() for _ in count())


@pytest.mark.slow
def test_the_spike_and_slabs_probabilities_hold_the_level(rng):
    """Independent columns are found alone, so this mean is the posterior's expected gFDP."""
    expected = []
    for _ in range(3):
        X = rng.normal(size=(300, 80))
        data = numbers(X, 0.2 * X[:, :25].sum(axis=1), rng)
        found = HypergraphSelector(0.05, screening="sparse").fit(data.X, data.y).summary()
        expected.append(np.mean(1 - found.probability))
    # The level must bind, or twice the level would pass too.
    assert 0.025 < max(expected) <= 0.05


def share_failing(check, n_runs=200):
    n_failures = 0
    for _ in range(n_runs):
        try:
            check()
        except AssertionError:
            n_failures += 1
    return n_failures / n_runs


def test_the_sequential_check_tells_the_level_from_twice_the_level(rng):
    def fits(mean):
        # Errors that come in clusters vary more than Poisson counts do.
        return ((rng.geometric(0.8, rng.poisson(0.8 * mean)).sum(), 2) for _ in count())

    assert share_failing(lambda: assert_error_rate(fits(2))) <= 0.01
    assert share_failing(lambda: assert_error_rate(fits(4))) >= 0.9


@pytest.mark.parametrize(("n_fits", "n_findings"), [(40, 10), (400, 1)])
def test_400_findings_tell_the_level_from_twice_the_level(n_fits, n_findings, rng):
    def check(rate):
        assert_controlled(rng.binomial(n_findings, rate, n_fits) / n_findings, 0.05)

    assert share_failing(lambda: check(0.05), 1000) <= 0.01
    assert share_failing(lambda: check(0.1), 1000) >= 0.8


def test_the_check_refuses_fits_that_could_not_tell():
    with pytest.raises(AssertionError, match="cannot tell"):
        assert_error_rate([(0, 0.05)] * 25)
