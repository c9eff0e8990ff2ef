"""The one record of what a fit found."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.hypergraph import components
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints, Mask
from .._covers.cover import ALWAYS
from .._inputs.design import Design
from .._stepup.glsup import GLSUPResult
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
    floor: float = 0.0

    @property
    def rejected_columns(self) -> list[Edge]:
        """The minimal rejected sets, as input columns."""
        return list(SetList.from_sets(self.result.rejected_sets).expand(self.design.inputs))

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
        edges = self.result.rejected_sets
        number = {edge: index for index, part in enumerate(components(edges)) for edge in part}
        return [number[edge] for edge in edges]

    def set_pvalues(self, threshold: float) -> Floats:
        """Return every tested set's p-value. One above ``threshold`` may be a lower bound."""
        return exact_up_to(threshold, self.evidence, as_backend(self.test), self.design.encoding)


def explain(
    n_inputs: int, varying: Design, tested: Design, rejected: list[Edge], kept: dict[int, str]
) -> tuple[Mask, list[str]]:
    """Return which input columns are kept, and why each is or is not."""
    in_a_set = {vertex for edge in rejected for vertex in edge}
    by_vertex = [
        kept.get(vertex, "represented by another" if vertex in in_a_set else "not found")
        for vertex in range(len(tested))
    ]
    reasons = np.full(n_inputs, "constant", dtype=object)
    reasons[varying.inputs.members] = "screened out"
    reasons[tested.inputs.members] = np.repeat(by_vertex, tested.inputs.sizes).tolist()
    reasons[tested.always] = ALWAYS
    support = np.zeros(n_inputs, dtype=bool)
    support[tested.always] = True
    support[tested.inputs.take(np.array(list(kept), dtype=int)).members] = True
    return support, reasons.tolist()
