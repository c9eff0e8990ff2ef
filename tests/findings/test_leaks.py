import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.datasets import make_regression
from sklearn.preprocessing import scale

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import SeparationWarning


def table(n=300, p=4, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    y = np.exp(0.4 * (X["x0"] + rng.normal(size=n))).to_numpy()
    return X, y, rng


def said(X, y, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        HypergraphSelector(sets="singletons", random_state=0, **settings).fit(X, y)
    return caught


def leaks(X, y, **settings):
    return [str(w.message) for w in said(X, y, **settings) if "leak" in str(w.message)]


FUNCTIONS = {
    "itself": lambda y: y,
    "rescaled": lambda y: (32 - 1.8 * y).astype(np.float32),
    "log": np.log,
    "rounded": lambda y: y.round(1),
    "ranks": stats.rankdata,
    "distance": lambda y: np.abs(y - 1),
    "flag": lambda y: y > np.median(y),
    "bins": lambda y: pd.qcut(y, 5, labels=list("caebd")).astype(str),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_of_y_is_named(name):
    X, y, _ = table()
    (message,) = leaks(X.assign(later=FUNCTIONS[name](y)), y)
    assert "column 'later' is an exact function of y" in message


@pytest.mark.parametrize("screening", ["auto", "double", "split"])
def test_a_leak_is_named_under_every_engine(screening):
    X, y, _ = table(n=60, p=80)
    (message,) = leaks(X.assign(later=np.log(y)), y, screening=screening)
    assert "'later'" in message


def test_ranks_that_break_the_ties_of_counts_are_a_leak():
    X, mean, rng = table()
    y = rng.poisson(3 * mean)
    X = sparse.csr_array(X.assign(rank=stats.rankdata(y, method="ordinal")).to_numpy())
    (message,) = leaks(X, y, test="poisson")
    assert "'x4'" in message


@pytest.mark.parametrize("p", [4, 60])
def test_columns_that_add_up_to_y_are_named(p):
    X, y, _ = table(p=p)
    (message,) = leaks(X.assign(rest=y - X["x1"]), y)
    assert "sum of columns 'x1', 'rest'." in message


def test_a_recorded_total_is_noticed_after_scaling():
    X = table()[0].round(2) * [1, 2, 3, 4]
    (message,) = leaks(scale(X), X["x1"] + X["x3"])
    assert "sum of columns 'x1', 'x3'." in message


def test_a_simulation_without_noise_is_no_leak():
    assert not leaks(*make_regression(200, 10, n_informative=4, random_state=0))


def test_strong_predictors_are_no_leak():
    X, _, rng = table()
    noise = rng.normal(size=len(X))
    dose = rng.integers(0, 4, len(X))
    assert not leaks(X, X["x0"] + 0.003 * noise)
    assert not leaks(X.assign(dose=dose), 10 * dose + noise)
    assert not leaks(X.assign(treated=dose > 1), 8 * (dose > 1) + noise)
    assert not leaks(X.assign(site=np.array(list("abcd"))[dose]), 10 * dose + noise)
    assert not leaks(X.assign(top=noise == noise.max()), noise)


def test_many_levels_are_no_leak_unless_they_give_the_classes_away():
    X, y, rng = table(n=600)
    level = rng.permutation(600) % 150
    X = X.assign(postcode=[f"p{code}" for code in level])
    assert not leaks(X, y)

    def separation(classes):
        caught = said(X, classes, screening=None)
        return [w for w in caught if w.category is SeparationWarning]

    assert not separation(y > 1.6)
    assert separation(level % 3 == 0)
    assert separation(X["x1"] > 0)


@pytest.mark.parametrize("screening", [None, "double", "split"])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_relabelling_of_the_classes_is_named(n_classes, screening):
    for seed in range(3):
        X, _, rng = table(n=80, p=200 if screening else 4, seed=seed)
        codes = rng.integers(n_classes, size=80)
        y = np.array(list("abc"))[codes]
        later = np.array(list("qrp"))[codes] if seed else 1.0 * (codes == 1)
        caught = said(X.assign(later=later), y, screening=screening)
        (message,) = [str(w.message) for w in caught if w.category is not SeparationWarning]
        assert "column 'later' is an exact function of y" in message


def test_a_flag_that_nearly_is_the_class_is_no_leak():
    X, y, _ = table(n=2000)
    flag = y > 1
    flag[1] = not flag[1]
    assert not leaks(X.assign(flag=flag), y > 1)
    assert not leaks(X.assign(top=y == y.max()), y == y.max())


@pytest.mark.parametrize("screening", [None, "split"])
def test_the_time_or_the_event_is_named(screening):
    X, time, rng = table()
    event = rng.random(len(X)) < 0.7
    y = np.rec.fromarrays([event, time])
    assert not leaks(X, y, screening=screening)
    for facet, later in {"time": time, "event": ~event}.items():
        caught = said(X.assign(later=later), y, screening=screening)
        messages = " ".join(str(w.message) for w in caught)
        assert f"'later' is an exact function of y's {facet}" in messages
        assert "logarithms" not in messages


def test_what_trials_record_is_named_but_not_their_number():
    X, mean, rng = table()
    trials = rng.integers(1000, 1_000_000, len(X))
    won = rng.binomial(trials, 1e-5 * mean)
    y = np.column_stack([won, trials - won])
    assert not leaks(X.assign(trials=trials), y, test="binomial")
    for later in (won, trials - won, 100 * won / trials):
        (message,) = leaks(X.assign(later=later), y, test="binomial")
        assert "'later'" in message
    assert leaks(X.assign(later=won / trials), won / trials, test="binomial")


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_rising_series_is_no_leak_unless_a_column_is_made_from_it(shuffled):
    X, steps, rng = table()
    time = np.arange(len(X))
    X = X.assign(time=time, year=1990 + time // 12, late=time > 170, season=np.sin(time / 40))
    X["prices"] = np.cumsum(rng.gamma(2, size=len(X)))
    rows = rng.permutation(time) if shuffled else time
    for y in (np.cumsum(steps), -np.cumsum(rng.poisson(2, len(X)))):
        assert not leaks(X.iloc[rows], y[rows], nonlinear=False)
        later = np.log(1 + np.abs(y))
        (message,) = leaks(X.assign(later=later).iloc[rows], y[rows], nonlinear=False)
        assert "column 'later' is" in message
