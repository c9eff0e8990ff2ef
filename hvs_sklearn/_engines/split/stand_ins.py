"""Noticing findings that may be proxies of columns which the split screened out."""

import numpy as np
from scipy import special

from ..._algebra.forward import select_forward
from ..._algebra.linalg import NEGLIGIBLE, pvalue_given, squared_norms
from ..._base.numerics import TINY
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._inputs.design import Design
from ..._problem import Problem
from ..._stepup.glsup import GLSUPResult
from ..double.engine import missing_model

# A dropped column joins the model at the level at which this many noise columns would.
_FALSE_STAND_INS = 0.01
# At most one joins for this many rows, as with the controls of double selection.
_ROWS_PER_STAND_IN = 6


def stand_in_doubts(problem: Problem, passed: Design, result: GLSUPResult) -> list[str]:
    """Say so if a column that screening dropped could stand in for a rejected set.

    The dropped columns that best predict the set's effect join the model. It is then fitted to all
    rows by least squares, and the set must still reach the cut-off.
    """
    sample = problem.sample
    design = problem.design
    has_passed = passed.inputs.owners(len(problem.names)) >= 0
    was_kept = design.inputs.reduce(np.logical_or, has_passed)
    if was_kept.all() or not result.rejected_sets:
        return []
    units = sample.unit_columns(design.forced)
    targets = sample.unit_responses(design.forced)
    n_rows = sample.frequencies.sum() - len(design.forced) - 1
    encoding = design.encoding.take(was_kept)
    kept = encoding.members
    found = SetList.from_sets(result.rejected_sets).expand(encoding)

    effects = _effects(units[kept], kept, targets, found)
    threshold = special.chdtri(len(targets), _FALSE_STAND_INS / len(units))
    most = int(n_rows // _ROWS_PER_STAND_IN)
    chosen = select_forward(units, effects, found, n_rows, threshold, most)
    owners = design.encoding.owners(len(units))
    for members, controls in zip(found, chosen, strict=True):
        dropped = controls[(controls >= 0) & ~np.isin(controls, kept)]
        if len(dropped) == 0:
            continue
        others = np.r_[np.setdiff1d(kept, members), dropped]
        if pvalue_given(units[others], units[list(members)], targets, n_rows) > result.cutoff:
            stand_in = design.names[owners[dropped[0]]]
            finding = design.names[owners[members[0]]]
            return [_message(problem, stand_in, finding)]
    return []


def _effects(units: Floats, columns: Ints, targets: Floats, found: SetList) -> Floats:
    """Return each set's part of the least-squares fit on these columns, scaled to length 1."""
    slopes, *_ = np.linalg.lstsq(units.T, targets.T, rcond=NEGLIGIBLE)
    effects = np.array([(slopes.T * np.isin(columns, members)) @ units for members in found])
    lengths = np.sqrt(np.maximum(squared_norms(effects).sum(axis=1), TINY))
    return effects / lengths[:, None, None]


def _message(problem: Problem, stand_in: str, finding: str) -> str:
    remedy = 'Use screening="double", which tests each set given such columns.'
    if missing_model(problem):
        remedy = (
            "Replace the columns that resemble each other by their mean, as "
            "sklearn.cluster.FeatureAgglomeration does."
        )
    return (
        f"Screening dropped {stand_in!r}, which could stand in for the finding that holds "
        f"{finding!r}. So findings may be proxies of dropped columns. {remedy}"
    )
