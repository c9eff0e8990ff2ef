"""Sample splitting as an engine, and its check that screening dropped no true column."""

import numpy as np
from scipy import special

from ..._algebra.forward import select_forward
from ..._algebra.linalg import pvalue_given, squared_norms
from ..._base.diagnostic import Cause, Diagnostic
from ..._base.numerics import NEGLIGIBLE, TINY
from ..._base.setlist import SetList
from ..._base.typing import Floats, Ints
from ..._inputs.design import Design
from ..._inputs.sample import Sample
from ..._problem import Problem
from ..._stepup.glsup import GLSUPResult
from ..double import missing_model
from ..linearity import diagnose_curves
from ..protocol import Weighing, refusal_of_crossing
from ..pvalues.engine import PValueEngine
from ..pvalues.evidence import PValueEvidence
from .screen import screen

# These two decide the split's warnings in benchmarks/wide.py.
# A dropped column joins the model at the level at which this many noise columns would.
_FALSE_PROXIES = 0.01
# At most one joins for this many rows, as with the controls of double selection.
_ROWS_PER_PROXY = 6


class SplitEngine(PValueEngine):
    """``screening="split"``: sample splitting, or "screen and clean" (Wasserman and Roeder, 2009).

    Half of the rows narrow the columns, and the other half fit the full model of what is left, with
    any backend. That is valid only under *sure screening*, which means that no true column was
    dropped. So the fit looks for a dropped column of which a finding could be the proxy.
    """

    name = "split"
    guarantee = (
        "Half of the rows narrow the columns and the other half test them, so the gFDR is at most "
        "fdr if the tests are valid and no true column was screened out."
    )

    def refusal(self, problem: Problem) -> str | None:
        """Refuse crossed groupings, as no halves of their rows are independent."""
        return refusal_of_crossing(problem, "The split")

    def screen(self, problem: Problem) -> tuple[Sample, Design]:
        """Test the vertices that pass on one half of the rows, on the other half."""
        sample, design = screen(problem.sample, problem.design, problem.settings.rng)
        return sample, design.varying(sample.summary.constant)

    def diagnose(
        self, problem: Problem, weighing: Weighing[PValueEvidence], result: GLSUPResult
    ) -> list[Diagnostic]:
        """Also look for findings that a dropped column could explain."""
        diagnostics = super().diagnose(problem, weighing, result)
        if problem.offers.foreign:
            return diagnostics
        return diagnostics + _diagnose_proxies(problem, weighing.design, result)


def _diagnose_proxies(problem: Problem, passed: Design, result: GLSUPResult) -> list[Diagnostic]:
    """Say so if a column that screening dropped, or its curve, could stand in for a finding.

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
    threshold = special.chdtri(len(targets), _FALSE_PROXIES / len(units))
    most = int(n_rows // _ROWS_PER_PROXY)
    chosen = select_forward(units, effects, found, n_rows, threshold, most)
    owners = design.encoding.owners(len(units))
    for members, controls in zip(found, chosen, strict=True):
        dropped = controls[(controls >= 0) & ~np.isin(controls, kept)]
        if len(dropped) == 0:
            continue
        others = np.r_[np.setdiff1d(kept, members), dropped]
        if pvalue_given(units[others], units[list(members)], targets, n_rows) > result.cutoff:
            facts = {
                "dropped": design.names[owners[dropped[0]]],
                "finding": design.names[owners[members[0]]],
                "double_serves": missing_model(problem) is None,
            }
            return [Diagnostic(Cause.SCREENED_OUT_PROXY, facts)]
    return diagnose_curves(problem, found, result.cutoff)


def _effects(units: Floats, columns: Ints, targets: Floats, found: SetList) -> Floats:
    """Return each set's part of the least-squares fit on these columns, scaled to length 1."""
    slopes, *_ = np.linalg.lstsq(units.T, targets.T, rcond=NEGLIGIBLE)
    effects = np.array([(slopes.T * np.isin(columns, members)) @ units for members in found])
    lengths = np.sqrt(np.maximum(squared_norms(effects).sum(axis=1), TINY))
    return effects / lengths[:, None, None]
