"""Halving the rows, and screening the vertices on one half by the elastic net."""

import warnings
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._algebra.elastic_net import ElasticNet
from ..._algebra.linalg import squared_norms
from ..._base.diagnostic import Cause, Diagnostic
from ..._base.typing import Floats, Mask
from ..._base.wording import warn_of
from ..._inputs.design import Design
from ..._inputs.fields import check_varies
from ..._inputs.sample import Sample
from ..._inputs.vectors import encode_labels

# The testing half gets this many rows for each column that passes: a rule of thumb.
_ROWS_PER_COLUMN = 4
# A little ridge penalty lets near-copies enter together, where the Lasso would take one.
_ELASTIC_NET = ElasticNet(l1_ratio=0.9)
# The path is fine, so that it overshoots the budget by little, and long enough to reach it.
_N_PENALTIES = 60
_LAST_PENALTY = 1e-4
# A category or group passes whole, so it may overrun the budget by up to this factor.
_OVERRUN = 2


def screen(sample: Sample, design: Design, rng: np.random.Generator) -> tuple[Sample, Design]:
    """Return the testing rows and the vertices that passed, both on the remaining columns."""
    testing = _split(sample, rng)
    first = sample.take(~testing)
    second = sample.take(testing)
    check_varies(first.y)
    check_varies(second.y)
    n_rows = min(len(second.y), second.frequencies.sum())
    budget = max(int(n_rows - len(design.forced)) // _ROWS_PER_COLUMN, 1)
    if len(design.encoding.members) > budget:
        design = design.take(_passing(first, design, budget))
    design, used = design.compact()
    return replace(second, X=second.X[:, used]), design


def _split(sample: Sample, rng: np.random.Generator) -> Mask:
    """Choose the testing half. It is not stratified, as that would look at the response."""
    units = (
        np.arange(len(sample.y)) if sample.groups is None else encode_labels(sample.groups).codes
    )
    sizes = np.bincount(units, sample.frequencies)
    if len(sizes) < 2:
        raise ValueError(
            'screening="split" keeps each group in one part, but groups has a single group. '
            "Check groups, or leave it out."
        )
    order = rng.permutation(len(sizes))
    n_screening = np.abs(np.cumsum(sizes[order])[:-1] - sizes.sum() / 2).argmin() + 1
    return np.isin(units, order[n_screening:])


def _column_strengths(sample: Sample, design: Design, budget: int) -> Floats:
    """Follow the elastic net's path until it holds ``budget`` columns, and square its slopes."""
    scale = np.sqrt(len(sample.y))
    X = scale * sample.unit_columns(design.forced)[design.encoding.members].T
    targets = scale * sample.unit_responses(design.forced).T
    if not np.any(X.T @ targets):
        return np.zeros(X.shape[1])
    penalties = _ELASTIC_NET.penalties(X, targets, _LAST_PENALTY, _N_PENALTIES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        path = _ELASTIC_NET.path(X, targets, penalties, most_columns=budget)
    return squared_norms(path[..., -1].T)


def _passing(sample: Sample, design: Design, budget: int) -> Mask:
    """Mark the strongest vertices, up to ``budget`` design columns."""
    by_column = _column_strengths(sample, design, budget)
    strengths = np.add.reduceat(by_column, design.encoding.offsets[:-1])
    sizes = design.encoding.sizes
    passing = np.zeros(len(design), dtype=bool)
    for vertex in np.argsort(-strengths, kind="stable")[: np.count_nonzero(strengths)]:
        used = sizes[passing].sum()
        if used >= budget:
            break
        passing[vertex] = used + sizes[vertex] <= _OVERRUN * budget
        if not passing[vertex]:
            facts = {"column": design.names[vertex], "n_columns": sizes[vertex]}
            warn_of(Diagnostic(Cause.SCREENED_OUT_CATEGORY, facts))
    if not passing.any():
        raise ValueError(
            f"Screening kept no column: {len(sample.y)} rows are too few to screen on, or no "
            "column varies in them. Use more rows, or merge the rare levels of categorical columns."
        )
    return passing
