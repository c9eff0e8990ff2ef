"""The one record of what a fit found."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base.hypergraph import component_numbers
from .._base.parse import GroupedSets
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints, Mask
from .._inputs.design import Design
from .._stepup.bounds import highest_cutoff
from .._stepup.glsup import GLSUPResult
from .._stepup.levels import EXACT_UP_TO, smallest_levels
from .._stepup.schedule import Evidence, exact_up_to
from ..backends._user import as_backend


@dataclass(frozen=True)
class Findings:
    """All that the tables, the graph and the plots read. It is a selector's ``findings_``.

    ``names``, ``support`` and ``reasons`` have an entry per input column. The sets in ``evidence``
    and ``result`` hold the vertices of ``design``. ``test`` is the fitted backend, which can
    supply the p-values that the fit did not need. ``floor`` is the least that rejections count
    for.
    """

    names: list[str]
    design: Design
    evidence: Evidence
    result: GLSUPResult
    support: Mask
    reasons: list[str]
    test: Any
    fdr: float
    floor: float = 0.0

    @property
    def rejected_columns(self) -> list[Edge]:
        """The minimal rejected sets, as input columns."""
        inputs = self.design.inputs
        sets = list(SetList.from_sets(self.result.rejected_sets).expand(inputs))
        if len(inputs.members) == len(inputs):
            return sets
        grouped = GroupedSets(sets)
        grouped.firsts = np.arange(len(self.names))
        grouped.firsts[inputs.members] = np.repeat(
            inputs.members[inputs.offsets[:-1]], inputs.sizes
        )
        return grouped

    @property
    def owners(self) -> Ints:
        """The vertex of each input column, or -1."""
        return self.design.inputs.owners(len(self.names))

    @property
    def column_pvalues(self) -> Floats:
        """The p-value of each input column's vertex, or NaN."""
        return np.r_[self.evidence.alone, np.nan][self.owners]

    @property
    def component_numbers(self) -> list[int]:
        """A number for each rejected set, which overlapping sets share."""
        return component_numbers(self.result.rejected_sets)

    @cached_property
    def qvalues(self) -> tuple[Floats, Floats]:
        """The smallest level that rejects each rejected set, and each input column alone."""
        sets, rejected = self.evidence.sets, self.result
        price, alone = rejected.slope * self.fdr, np.full(len(self.design) + 1, np.nan)
        pvalues = self.set_pvalues(highest_cutoff(sets, price / EXACT_UP_TO))
        single = sets.sizes == 1
        levels = smallest_levels(
            np.r_[rejected.rejected_pvalues, pvalues[single]], pvalues, sets, price, self.floor
        )
        of_sets, alone[sets.take(single).members] = np.split(levels, [len(rejected.rejected_sets)])
        return np.minimum(of_sets, self.fdr), alone[self.owners]

    @property
    def first_level(self) -> float:
        """The smallest level at which anything is rejected. Above 0.5 it is an upper bound."""
        sets, price = self.evidence.sets, self.result.slope * self.fdr
        pvalues = self.set_pvalues(highest_cutoff(sets, price / EXACT_UP_TO))
        return float(
            smallest_levels(np.array([pvalues.min(initial=1)]), pvalues, sets, price, self.floor)[0]
        )

    @cached_property
    def estimates(self) -> Floats:
        """Each input column's coefficient and its standard error, if it has just one."""
        found, origins = np.full((2, len(self.names)), np.nan), self.design.origins
        if origins is not None:
            columns = np.flatnonzero(np.bincount(origins)[origins] == 1)
            found[:, origins[columns]] = as_backend(self.test).estimates(columns)
        return found

    def set_pvalues(self, threshold: float) -> Floats:
        """Return every tested set's p-value. One above ``threshold`` may be a lower bound."""
        return exact_up_to(threshold, self.evidence, as_backend(self.test), self.design.encoding)


def explain(
    n_inputs: int, varying: Design, tested: Design, rejected: list[Edge], kept: dict[int, str]
) -> tuple[Mask, list[str]]:
    """Return which input columns are kept, and why each is or is not."""
    reasons = np.full(n_inputs, "constant", dtype=object)
    reasons[varying.inputs.members] = "screened out"
    reasons[tested.inputs.members] = "not found"
    reasons[SetList.from_sets(rejected).expand(tested.inputs).members] = "represented by another"
    reasons[list(kept)] = list(kept.values())
    return np.isin(np.arange(n_inputs), list(kept)), reasons.tolist()
