"""Results and warnings do not depend on the order of rows or columns, or on the names of labels.

Three things rightly do, and are left out:

- The split deals out rows by position. It is tested on the other changes.
- A series, under ``ar``, is given by the order of its rows.
- Nothing in the data tells exact copies of a column apart, so the first of them is kept. The same
  goes for the sets of columns that mirror each other in X, as those of a factorial design do.
"""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from benchmarks import few_rows, rows
from hvs_sklearn import HypergraphSelector

ENGINES = [None, "double", "split"]
ENGINES_OF_WIDE_TABLES = ["double"]
ENGINES_OF_EVERY_MODEL = [None, "split"]
# Each kind of response, and the cover that it is fitted with. Numbers get all the covers.
PLAIN = [
    ("quantity", "greedy"),
    ("quantity", "predictive"),
    ("quantity", "cv"),
    ("weighted classes", "predictive"),
    ("classes", "cv"),
    ("three classes", "cv"),
    ("weighted three classes", "predictive"),
    ("counts", "cv"),
]
SPECIAL = [("times", "cv"), ("trials", "predictive"), ("grouped quantity", "cv")]
CASES = [(engine, *case) for engine in ENGINES for case in PLAIN]
CASES += [(engine, *case) for engine in ENGINES_OF_EVERY_MODEL for case in SPECIAL]
TESTS = {"counts": "poisson", "trials": "binomial"}
N_ROWS = 240
SEED = 0


class Table(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    by_row: dict


def make_table(kind):
    """Draw near-copies, correlations of both signs, flags, and levels of equal counts."""
    rng = np.random.default_rng(SEED)
    values = rng.normal(size=(N_ROWS, 3)) @ rng.normal(size=(3, 9)) / 2
    X = pd.DataFrame(values + rng.normal(size=(N_ROWS, 9))).add_prefix("x")
    X["near"] = X.x0 + 0.1 * rng.normal(size=N_ROWS)
    X["site"] = rng.permutation(np.resize(list("pqrs"), N_ROWS))
    X["shop"] = X.site.where(rng.random(N_ROWS) < 0.8, rng.choice(list("pqrs"), N_ROWS))
    X["side"] = rng.choice(["left", "right"], N_ROWS)
    X["flag"] = 1.0 * (rng.permutation(N_ROWS) < 6)
    eta = (X.x0 - 0.7 * X.x1 + 2 * (X.site == "q") - 0.5).to_numpy()

    by_row = {}
    if kind.startswith("weighted"):
        by_row["sample_weight"] = rng.uniform(0.5, 2, N_ROWS)
    if kind.startswith("grouped"):
        by_row["groups"] = np.char.add("g", (np.arange(N_ROWS) // 6).astype(str))
        eta = eta + rng.normal(size=N_ROWS // 6).repeat(6)
    if kind == "trials":
        successes = rng.binomial(4, 1 / (1 + np.exp(-eta)))
        return Table(X, np.column_stack([successes, 4 - successes]), by_row)
    y = rows.respond(rng, eta, kind.removeprefix("weighted ").removeprefix("grouped "))
    return Table(X, y.astype(str) if kind.endswith("classes") else y, by_row)


def shuffle_rows(table, rng):
    order = rng.permutation(len(table.X))
    by_row = {name: values[order] for name, values in table.by_row.items()}
    return Table(table.X.iloc[order].reset_index(drop=True), table.y[order], by_row)


def shuffle_columns(table, rng):
    return table._replace(X=table.X[rng.permutation(table.X.columns)])


def reverse_names(labels):
    """Rename the labels so that they sort the other way round."""
    distinct, codes = np.unique(np.asarray(labels, dtype=str), return_inverse=True)
    return np.array([f"kind {letter}" for letter in "zyxw"[: len(distinct)]])[codes]


def rename(table, rng):
    X = table.X.assign(**{name: reverse_names(table.X[name]) for name in ("site", "shop", "side")})
    y = reverse_names(table.y) if table.y.dtype.kind == "U" else table.y
    return Table(X, y, table.by_row)


class Fit(NamedTuple):
    selector: HypergraphSelector
    # The first sentence of each warning. The rest may name rows and columns by position.
    said: list[str]


def fit(table, engine, kind, cover):
    selector = HypergraphSelector(
        test=TESTS.get(kind, "auto"), screening=engine, cover=cover, random_state=0
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        selector.fit(table.X, table.y, **table.by_row)
    return Fit(selector, [str(each.message).partition(". ")[0] for each in caught])


@cache
def fit_unchanged(engine, kind, cover):
    return fit(make_table(kind), engine, kind, cover)


def by_name(selector, sets):
    return {frozenset(selector.feature_names_in_[list(members)]) for members in sets}


def column_pvalues(selector):
    return pd.Series(selector.pvalues_, selector.feature_names_in_).sort_index()


@pytest.mark.parametrize("change", [shuffle_rows, shuffle_columns, rename])
@pytest.mark.parametrize(("engine", "kind", "cover"), CASES)
def test_the_result_is_unchanged(engine, kind, cover, change, rng):
    if engine == "split" and change is shuffle_rows:
        pytest.skip("The split deals out rows by position.")
    before = fit_unchanged(engine, kind, cover)
    after = fit(change(make_table(kind), rng), engine, kind, cover)
    assert_same(before, after)


@pytest.mark.parametrize("change", [shuffle_rows, shuffle_columns])
@pytest.mark.parametrize("engine", ENGINES_OF_WIDE_TABLES)
@pytest.mark.parametrize("share", [0.04, 0.5])
def test_ties_between_discrete_columns_are_not_settled_by_position(engine, share, change, rng):
    """In a wide table of linked markers, many correlations are exactly equal."""
    markers = rng.random((60, 70)).repeat(4, axis=1)
    markers = np.where(rng.random(markers.shape) < 0.7, markers, rng.random(markers.shape)) < share
    markers = np.unique(markers[:, markers.sum(axis=0) > 1], axis=1)
    X = pd.DataFrame(1.0 * markers).add_prefix("m").assign(dose=rng.normal(size=60))
    # The spread is uneven, so that the moderated test has something to learn from the columns.
    y = 2 * X.dose + 3 * X.m9 + rng.normal(size=60) * np.exp(X.dose / 2)
    table = Table(X, y.to_numpy(), {})
    before = fit(table, engine, "quantity", "predictive")
    assert_same(before, fit(change(table, rng), engine, "quantity", "predictive"))


@pytest.mark.parametrize("engine", [None, "double"])
@pytest.mark.parametrize("lag", [0.55, 0.9])
def test_dependent_rows_are_noticed_whatever_the_classes_are_called(engine, lag, rng):
    """The weaker dependence is near the limit of what is noticed."""
    for _ in range(2):
        X, y, _ = few_rows.series_of(rng, 0, n=200, n_classes=4, lag=lag)
        codes = np.unique(y, return_inverse=True)[1]
        tables = [Table(X, np.array(list(names))[codes], {}) for names in ("abcd", "bdac", "cabd")]
        fits = [fit(table, engine, "classes", "greedy") for table in tables]
        assert all(each.said == fits[0].said for each in fits)
        assert lag < 0.9 or fits[0].said[0].startswith("Neighbouring rows")


def assert_same(one, other):
    assert one.said == other.said
    before = one.selector
    after = other.selector
    assert before.rejected_sets_
    assert by_name(after, after.tested_sets_) == by_name(before, before.tested_sets_)
    # Iterative fits stop near their optimum, and some of their steps are in single precision.
    np.testing.assert_allclose(column_pvalues(after), column_pvalues(before), rtol=1e-3)
    assert by_name(after, after.rejected_sets_) == by_name(before, before.rejected_sets_)
    np.testing.assert_allclose(
        np.sort(after.rejected_pvalues_), np.sort(before.rejected_pvalues_), rtol=1e-3
    )
    assert set(after.get_feature_names_out()) == set(before.get_feature_names_out())
