"""Narrowing a wide table on some of its rows, so that the other rows can test what is left."""

import warnings
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import enet_path

from .._algebra.linalg import squared_norms
from .._base.typing import Floats, Mask
from .._base.warning import warn
from .._inputs.design import Design
from .._inputs.response import check_varies, encode_labels
from .._inputs.sample import Sample

_ROWS_PER_COLUMN = 4
# A little ridge penalty lets near-copies enter together, where the Lasso would take one.
_L1_RATIO = 0.9


def screen(
    sample: Sample, design: Design, response: str, rng: np.random.Generator
) -> tuple[Sample, Design]:
    """Return the testing rows and the vertices that passed, both on the remaining columns.

    ``response`` is the kind that the backend declares.
    """
    testing = _split(sample, rng)
    first, second = sample.take(~testing), sample.take(testing)
    check_varies(first.y)
    check_varies(second.y)
    n_rows = min(len(second.y), second.frequencies.sum())
    budget = max(int(n_rows - len(design.forced)) // _ROWS_PER_COLUMN, 1)
    if len(design.encoding.members) > budget:
        design = design.take(_passing(first, design, response, budget))
    design, used = design.compact()
    return replace(second, X=second.X[:, used]), design


def _split(sample: Sample, rng: np.random.Generator) -> Mask:
    """Choose the testing half. It is not stratified, as that would look at the response."""
    units = np.arange(len(sample.y)) if sample.groups is None else encode_labels(sample.groups)[0]
    sizes = np.bincount(units, sample.frequencies)
    if len(sizes) < 2:
        raise ValueError(
            'screening="split" keeps each group in one part, but groups has a single group. '
            "Check groups, or leave it out."
        )
    order = rng.permutation(len(sizes))
    n_screening = np.abs(np.cumsum(sizes[order])[:-1] - sizes.sum() / 2).argmin() + 1
    return np.isin(units, order[n_screening:])


def _passing(sample: Sample, design: Design, response: str, budget: int) -> Mask:
    """Follow the elastic net's path until it holds ``budget`` columns, and keep the strongest."""
    root = np.sqrt(len(sample.y))
    X = np.asfortranarray(root * sample.unit_columns(design.forced)[design.encoding.members].T)
    target: Floats = np.asfortranarray(root * sample.unit_responses(response, design.forced).T)
    strength = squared_norms(X.T @ target)
    largest = np.sqrt(strength.max()) / len(X) / _L1_RATIO
    target, coefficients = target[:, 0] if target.shape[1] == 1 else target, None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for alpha in largest * np.geomspace(0.9, 1e-4, 60 if largest else 0):
            coefficients = enet_path(
                X, target, l1_ratio=_L1_RATIO, alphas=[alpha], coef_init=coefficients,
                precompute=False, check_input=False,
            )[1][..., 0]  # fmt: skip
            strength = squared_norms(np.atleast_2d(coefficients).T)
            if np.count_nonzero(strength) >= budget:
                break

    strength = np.add.reduceat(strength, design.encoding.offsets[:-1])
    passing, sizes = np.zeros(len(design), dtype=bool), design.encoding.sizes
    for vertex in np.argsort(-strength, kind="stable")[: np.count_nonzero(strength)]:
        used = sizes[passing].sum()
        if used >= budget:
            break
        # A category or group passes whole, so it may overrun the budget.
        passing[vertex] = used + sizes[vertex] <= 2 * budget
        if not passing[vertex]:
            warn(
                f"Screening found signal in {design.names[vertex]!r} but dropped it, as its "
                f"{sizes[vertex]} columns are too many for the testing rows. If it matters, the "
                "guarantee fails. Merge its rare levels, or split the group.",
            )
    if not passing.any():
        raise ValueError(
            f"Screening kept no column: {len(X)} rows are too few to screen on, or no column "
            "varies in them. Use more rows, or merge the rare levels of categorical columns."
        )
    return passing
