"""The one record of what a fit found."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._additive.effects import Effect
from .._base.diagnostic import Diagnostic
from .._base.hypergraph import GroupedSets, component_numbers
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints, Mask
from .._base.wording import headline
from .._engines.protocol import Engine, Evidence, Probabilities, QValues, Weighing
from .._inputs.design import Design
from .._problem import Problem
from .._stepup.glsup import GLSUPResult
from ..backends._protocol import Estimates
from .effects import Role, found_by_missingness, roles_in_set, roles_overall
from .reasons import reasons_of_columns
from .units import PlotUnits, read_units


@dataclass(frozen=True)
class Findings:
    """All that the tables, the graph and the plots read. It is a selector's ``findings_``.

    ``names``, ``support`` and ``reasons`` have an entry per input column. The sets in ``evidence``
    and ``result`` hold the vertices of ``design``. ``screening`` and ``guarantee`` are the
    engine's. ``units`` is None in a fit that an older release stored.
    """

    names: list[str]
    design: Design
    evidence: Evidence
    result: GLSUPResult
    support: Mask
    reasons: list[str]
    fdr: float
    screening: str | None
    guarantee: str
    units: PlotUnits | None
    # The positions of the rejected sets that matter only by where their values are missing.
    by_missingness: tuple[int, ...]
    # The headline of each `AssumptionWarning` that the fit gave.
    warnings: tuple[str, ...]

    @property
    def rejected_columns(self) -> list[Edge]:
        """The minimal rejected sets, as input columns."""
        inputs = self.design.inputs
        sets = list(SetList.from_sets(self.result.rejected_sets).expand(inputs))
        if len(inputs.members) == len(inputs):
            return sets
        grouped = GroupedSets(sets)
        grouped.firsts = np.arange(len(self.names))
        first_columns = inputs.members[inputs.offsets[:-1]]
        grouped.firsts[inputs.members] = np.repeat(first_columns, inputs.sizes)
        return grouped

    @property
    def owners(self) -> Ints:
        """The vertex of each input column, or -1."""
        return self.design.inputs.owners(len(self.names))

    def by_column(self, values: Floats) -> Floats:
        """Give each input column its vertex's value, or NaN if it has no vertex."""
        return np.append(values, np.nan)[self.owners]

    @property
    def column_pvalues(self) -> Floats:
        """The p-value of each input column's vertex, or NaN."""
        return self.by_column(self.evidence.alone)

    @property
    def component_numbers(self) -> list[int]:
        """A number for each rejected set, which overlapping sets share."""
        return component_numbers(self.result.rejected_sets)

    @property
    def floor(self) -> float:
        """The least that any findings count for."""
        return self.evidence.floor

    @cached_property
    def qvalues(self) -> QValues:
        """The smallest level that rejects each rejected set, and each vertex alone."""
        return self.evidence.qvalues(self.result, self.fdr)

    @cached_property
    def probabilities(self) -> Probabilities:
        """How likely each rejected set is to hold a true column, and each vertex to be one."""
        return self.evidence.probabilities(self.result)

    @cached_property
    def estimates(self) -> Estimates:
        """Each input column's coefficient and its standard error, if it has just one."""
        found = Estimates.unknown(len(self.names))
        origins = self.design.origins
        only_columns = np.flatnonzero(
            (np.bincount(origins)[origins] == 1) & ~self.design.is_missing_indicator
        )
        if len(only_columns):
            known = self.evidence.estimates(only_columns)
            found.coefficients[origins[only_columns]] = known.coefficients
            found.errors[origins[only_columns]] = known.errors
        return found

    @cached_property
    def effects(self) -> list[Effect]:
        """What the evidence for each rejected set is for."""
        sets = SetList.from_sets(self.result.rejected_sets)
        effects = self.evidence.effects(sets, self.result.cutoff)
        return [each._replace(by_gaps=i in self.by_missingness) for i, each in enumerate(effects)]

    @cached_property
    def roles_by_set(self) -> list[dict[int, Role]]:
        """The role of each input column in each rejected set."""
        owners = self.owners
        return [
            roles_in_set(members, effect, self.design.origins, owners)
            for members, effect in zip(self.rejected_columns, self.effects, strict=True)
        ]

    @cached_property
    def roles(self) -> dict[int, Role]:
        """The role of each input column that is in any rejected set."""
        return roles_overall(self.roles_by_set)

    def set_pvalues(self, threshold: float) -> Floats:
        """Return every tested set's p-value. One above ``threshold`` may be a lower bound."""
        return self.evidence.set_pvalues(threshold)


def record_findings(
    problem: Problem,
    engine: Engine,
    weighing: Weighing,
    result: GLSUPResult,
    kept: dict[int, str],
    diagnostics: list[Diagnostic],
) -> Findings:
    """Gather a fit's results, given the reason for each kept input column."""
    tested = weighing.design
    rejected = SetList.from_sets(result.rejected_sets)
    found = rejected.expand(tested.inputs)
    causes = tuple(map(headline, diagnostics))
    warned = ["It may not hold here, as the fit warned:", *causes] if causes else []
    return Findings(
        names=problem.names,
        design=tested,
        evidence=weighing.evidence,
        result=result,
        support=np.isin(np.arange(len(problem.names)), list(kept)),
        reasons=reasons_of_columns(problem, weighing, found.members, kept),
        fdr=problem.settings.fdr,
        screening=engine.name,
        guarantee=" ".join([f"{engine.guarantee} {weighing.caveat}".rstrip(), *warned]),
        units=read_units(problem, np.union1d(found.members, list(kept)).astype(int)),
        by_missingness=found_by_missingness(
            weighing.sample, tested, rejected.expand(tested.encoding)
        ),
        warnings=causes,
    )
