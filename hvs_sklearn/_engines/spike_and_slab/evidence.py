"""What a fitted selector stores of the posterior, and how that is made from the draws."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from ..._additive.effects import Effect, Shape, Span, straight_shape
from ..._base.hypergraph import set_weights
from ..._base.setlist import SetList
from ..._base.typing import Edge, Floats, Ints, Mask
from ..._stepup.glsup import GLSUPResult
from ...backends._protocol import Estimates
from ..protocol import LevelPath, Probabilities, QValues
from .basis import TermKind
from .credible_sets import Acceptance, accepted, cautious, steps
from .model import prior_null
from .nonlinear import (
    PRODUCTS,
    EffectProfile,
    OtherFactor,
    effect_of,
    factorise,
    rows_at,
    shape_of,
)
from .posterior import Posterior
from .table import ABSENT

# A column's effect is kept at these quantiles, which are enough to draw it.
_GRID = np.linspace(0, 1, 41)


@dataclass(frozen=True)
class SparsePosterior:
    """How the sampling went. It is the ``test_`` of a selector under ``screening="sparse"``.

    Attributes
    ----------
    n_draws : int
        How many models were drawn, in all chains.
    n_active : float
        How many columns, curves and products a model has, on average.
    disagreement : float
        How much likelier null all the chains find a set that one of them is sure of, on average.
    """

    n_draws: int
    n_active: float
    disagreement: float


@dataclass(frozen=True)
class PosteriorEvidence:
    """The credible ``sets``, which start with each vertex alone, and how likely each is null."""

    sets: SetList
    # Sets with the same number are nested.
    sequences: Ints
    # The share of the draws in which each set is null, and that probability before the data.
    drawn_nulls: Floats
    prior_nulls: Floats
    # The posterior mean and standard deviation of each design column's slope.
    coefficients: Floats
    errors: Floats
    # Each curve or product that was drawn: its two design columns, ascending, their vertices, and
    # its inclusion probability. A curve has `ABSENT` for its first column.
    term_columns: Ints
    term_vertices: Ints
    term_probabilities: Floats
    test: SparsePosterior
    # The effect of each design column that was found or forced.
    profiles: dict[int, EffectProfile] = field(default_factory=dict)

    floor: ClassVar[float] = 0.0

    @property
    def nulls(self) -> Floats:
        """How likely each set is to be null, if none is given better than even odds beforehand.

        The prior makes a set that has a large share of the columns likely whatever the data say.
        """
        pvalues = self.set_pvalues(1)
        return np.maximum(self.drawn_nulls, pvalues / (1 + pvalues))

    @property
    def alone(self) -> Floats:
        """Each vertex's own p-value."""
        return self.set_pvalues(1)[self.sets.sizes == 1]

    def set_pvalues(self, threshold: float) -> Floats:
        """Return one over each set's Bayes factor, or 1 if that is less."""
        against = self.drawn_nulls * (1 - self.prior_nulls)
        in_favour = (1 - self.drawn_nulls) * self.prior_nulls
        return np.divide(against, in_favour, out=np.ones(len(against)), where=in_favour > against)

    def probabilities(self, result: GLSUPResult) -> Probabilities:
        """Return the inclusion probability of each accepted set, and of each vertex."""
        sizes = self.sets.sizes
        probabilities = 1 - self.nulls
        of_sets = [
            probabilities[self._parts_of(members) & (sizes == len(members))].max()
            for members in result.rejected_sets
        ]
        return Probabilities(np.array(of_sets), probabilities[sizes == 1])

    def steps(self, highest_level: float) -> list[Acceptance]:
        """Return the sets that stand at each threshold, for levels up to this one."""
        return steps(self.sets, self.sequences, self.nulls, highest_level)

    def accept(self, fdr: float) -> GLSUPResult:
        """Return the sets that the level allows, likeliest first. They do not overlap."""
        chosen = accepted(self.sets, self.sequences, self.nulls, fdr)
        pvalues = self.set_pvalues(1)
        chosen = chosen[np.lexsort((pvalues[chosen], self.nulls[chosen]))]
        sets = self.sets.take(chosen)
        return GLSUPResult(
            rejected_sets=list(sets),
            rejected_pvalues=pvalues[chosen],
            cutoff=float(pvalues[chosen].max(initial=0)),
            slope=np.nan,
            n_discoveries=float(set_weights(sets.sizes).sum()),
            n_discoveries_se=0.0,
            sizing_exact=True,
        )

    def qvalues(self, result: GLSUPResult, fdr: float) -> QValues:
        """Return the least level at which each set, or a part of it, is accepted."""
        levels = np.ones(len(self.sets))
        for step in reversed(self.steps(1)):
            levels[step.chosen] = step.level
        of_sets = [levels[self._parts_of(members)].min() for members in result.rejected_sets]
        return QValues(np.array(of_sets), levels[self.sets.sizes == 1])

    def first_level(self, fdr: float) -> float:
        """Return the least level at which anything is accepted."""
        return min((step.level for step in self.steps(1)), default=1.0)

    def level_path(self, highest: float) -> LevelPath:
        """Return what the accepted sets count for, at each level up to this one."""
        path = [step for step in self.steps(highest) if step.level <= highest]
        weights = set_weights(self.sets.sizes)
        n_discoveries = [weights[step.chosen].sum() for step in path]
        return LevelPath(np.array([step.level for step in path]), np.array(n_discoveries))

    def estimates(self, columns: Ints) -> Estimates:
        """Return the posterior means and standard deviations of these columns' slopes."""
        return Estimates(self.coefficients[columns], self.errors[columns])

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        """Say what the evidence for each of these sets of vertices is for."""
        masks = (np.isin(self.term_vertices, members).any(axis=1) for members in sets)
        return [effect_of(self.term_columns[own], self.term_probabilities[own]) for own in masks]

    def shape(self, column: int, span: Span, partners: Edge) -> Shape:
        """Return a design column's effect: given that it matters, if it was found."""
        if column in self.profiles:
            return shape_of(self.profiles[column], span, partners)
        return straight_shape(self.estimates(np.array([column])), span)

    def _parts_of(self, members: Edge) -> Mask:
        """Tell which of the sets lie within these members."""
        inside = np.zeros(self.sets.n_vertices, dtype=bool)
        inside[list(members)] = True
        return self.sets.reduce(np.logical_and, inside)


def no_evidence(n_vertices: int, n_design_columns: int) -> PosteriorEvidence:
    """Return the evidence of a table in which no vertex varies."""
    unknown = Estimates.unknown(n_design_columns)
    return PosteriorEvidence(
        sets=SetList.from_sets([vertex] for vertex in range(n_vertices)),
        sequences=np.arange(n_vertices),
        drawn_nulls=np.ones(n_vertices),
        prior_nulls=np.ones(n_vertices),
        coefficients=unknown.coefficients,
        errors=unknown.errors,
        term_columns=np.zeros((0, 2), dtype=int),
        term_vertices=np.zeros((0, 2), dtype=int),
        term_probabilities=np.zeros(0),
        test=SparsePosterior(n_draws=0, n_active=0.0, disagreement=0.0),
    )


def summarise(posterior: Posterior, n_design_columns: int, fdr: float) -> PosteriorEvidence:
    """Keep the sets for any level, and the effects of those that this level accepts."""
    table = posterior.table
    draws = posterior.draws
    terms = draws.terms
    sets, sequences, nulls = _all_sets(posterior)
    # Adding 1 lets `ABSENT` be counted.
    weights = np.bincount(terms.vertices[:, 0] + 1, terms.prior_weights, draws.n_vertices + 1)[1:]
    weights *= table.listed_share / terms.prior_weights.sum()
    averaged = _ModelAverage(posterior)
    estimates = averaged.estimates(n_design_columns)
    sources, probabilities = _nonlinear_inclusion(posterior)
    evidence = PosteriorEvidence(
        sets=sets,
        sequences=sequences,
        # The draws cannot show a probability to be under one in their number.
        drawn_nulls=np.maximum(nulls, 1 / draws.count),
        prior_nulls=prior_null(sets.reduce(np.add, weights)),
        coefficients=estimates.coefficients,
        errors=estimates.errors,
        term_columns=np.sort(np.where(sources == ABSENT, ABSENT, table.design_columns[sources])),
        term_vertices=np.where(sources == ABSENT, ABSENT, table.vertices[sources]),
        term_probabilities=probabilities,
        test=SparsePosterior(draws.count, draws.mean_size, posterior.disagreement),
    )
    found = SetList.from_sets(evidence.accept(fdr).rejected_sets)
    return replace(evidence, profiles=averaged.profiles(found.members))


def _all_sets(posterior: Posterior) -> tuple[SetList, Ints, Floats]:
    """List each vertex alone and then the larger credible sets, with their sequences and nulls."""
    sets, sequences, nulls = posterior.credible
    n_vertices = posterior.draws.n_vertices
    single = sets.sizes == 1
    # A vertex that started no sequence is one by itself.
    of_vertices = sequences.max(initial=0) + 1 + np.arange(n_vertices)
    of_vertices[sets.take(single).members] = sequences[single]
    alone = SetList.combinations(np.arange(n_vertices), 1)
    return (
        SetList.concatenate([alone, sets.take(~single)]),
        np.r_[of_vertices, sequences[~single]],
        np.r_[cautious(posterior.draws.nulls_alone()), cautious(nulls[:, ~single])],
    )


def _nonlinear_inclusion(posterior: Posterior) -> tuple[Ints, Floats]:
    """Return the sources of the curves and products, and the inclusion probability of each."""
    draws = posterior.draws
    is_bent = ~np.isin(draws.terms.kinds[draws.visited], (TermKind.LINEAR, TermKind.JOINT))
    # Each pair of sources is packed into one number, and a draw counts once for it.
    shape = 2 * (len(posterior.table.columns) + 1,)
    pairs = np.ravel_multi_index(tuple(draws.terms.sources[draws.visited[is_bent]].T + 1), shape)
    once = np.unique(pairs * draws.count + draws.numbers[is_bent]) // draws.count
    pairs, counts = np.unique(once, return_counts=True)
    return np.transpose(np.unravel_index(pairs, shape)) - 1, counts / draws.count


class _ModelAverage:
    """The moments of the coefficients, by Bayesian model averaging (Hoeting et al., 1999).

    They are those of the features that were drawn, and of the forced columns. A coefficient counts
    as 0 in a draw that lacks it. Each linear predictor has its own moments.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._table = table = posterior.table
        model = posterior.sampler.model
        drawn = posterior.sampler.moments
        seen = np.unique(np.concatenate([moments.active for moments in drawn]))
        terms = model.terms.take(seen)
        forced = np.flatnonzero(table.vertices == ABSENT)
        self._features = np.vstack([terms.features, table.columns[forced]])
        self._kinds = np.r_[terms.kinds.repeat(terms.widths), np.full(len(forced), TermKind.LINEAR)]
        of_forced = np.c_[forced, np.full(len(forced), ABSENT)]
        self._sources = np.vstack([terms.sources.repeat(terms.widths, axis=0), of_forced])
        # A product with a whole category has a feature for each of its columns.
        for term in np.flatnonzero(np.isin(terms.kinds, PRODUCTS) & (terms.widths > 1)):
            own = terms.layout.take(np.array([term])).members
            self._sources[own, 0] = table.siblings(terms.sources[term, 0])
        self._slopes = self._find_slopes()
        readout = model.response.readout
        # A column that was never active has a mean of 0, and is as uncertain as if one draw
        # had given it a small effect.
        noise = np.mean([moments.noise for moments in drawn])
        self._unseen = model.variances[0] * noise * np.sum(readout**2) / len(drawn)

        n_features = len(self._features)
        self._means = np.zeros((readout.shape[1], n_features))
        # Each vertex's inclusion probability. The last entry serves the forced columns.
        self._inclusion = np.zeros(table.vertices.max() + 2)
        places = []
        products = []
        for moments in drawn:
            own = terms.layout.take(seen.searchsorted(moments.active)).members
            own = np.r_[own, len(terms.features) : n_features]
            # The intercept is last, and is left out.
            size = len(own) * len(readout)
            means = (moments.means[:size].reshape(-1, len(readout)) @ readout).T
            covariance = moments.covariance[:size, :size].reshape(2 * (len(own), len(readout)))
            covariances = np.einsum("iajp,ap->pij", covariance @ readout, readout)
            self._means[:, own] += means / len(drawn)
            self._inclusion[model.terms.vertices[moments.active]] += 1 / len(drawn)
            places.append([own.repeat(len(own)), np.tile(own, len(own))])
            seconds = covariances + means[:, :, None] * means[:, None, :]
            products.append(seconds.reshape(len(means), -1) / len(drawn))
        self._inclusion[ABSENT] = 1
        # The second moments of each predictor. Entries in the same cell are added up.
        cells = tuple(np.hstack(places))
        shape = (n_features, n_features)
        self._seconds = [sparse.csr_array((each, cells), shape) for each in np.hstack(products)]

    def estimates(self, n_design_columns: int) -> Estimates:
        """Return the mean and spread of each design column's slope. A curve has its best line's."""
        found = Estimates.unknown(n_design_columns)
        if len(self._means) > 1:
            return found
        table = self._table
        means = self._slopes @ self._means[0]
        seconds = (self._slopes @ self._seconds[0] * self._slopes).sum(axis=1)
        variances = np.where(seconds > 0, np.abs(seconds - means**2), self._unseen)
        # Adding 0 turns -0 into 0.
        found.coefficients[table.design_columns] = means / table.scales + 0.0
        found.errors[table.design_columns] = np.sqrt(variances) / np.abs(table.scales)
        return found

    def profiles(self, vertices: Ints) -> dict[int, EffectProfile]:
        """Return the effect of each design column of these vertices, and of the forced ones."""
        table = self._table
        is_wanted = np.isin(table.vertices, np.r_[vertices, ABSENT])
        columns = np.flatnonzero(is_wanted & (self._inclusion[table.vertices] > 0)).tolist()
        found = {int(table.design_columns[column]): self._profile(column) for column in columns}
        return {column: profile for column, profile in found.items() if profile is not None}

    def _find_slopes(self) -> sparse.csr_array:
        """Return what each feature adds to the slope along each column."""
        table = self._table
        sources = self._sources[:, 0]
        is_joint = self._kinds == TermKind.JOINT
        plain = np.flatnonzero(~is_joint & ~np.isin(self._kinds, PRODUCTS))
        slopes = [table.rows.mean(self._features[plain] * table.columns[sources[plain]])]
        places = [np.array([sources[plain], plain])]
        for source in np.unique(sources[is_joint]):
            own = np.flatnonzero(is_joint & (sources == source))
            columns = np.flatnonzero(table.vertices == table.vertices[source])
            slopes.append(np.linalg.lstsq(table.columns[columns].T, self._features[own].T, None)[0])
            places.append(np.array([columns.repeat(len(own)), np.tile(own, len(columns))]))
        entries = (np.concatenate(slopes, axis=None), tuple(np.hstack(places)))
        return sparse.csr_array(entries, (len(table.columns), len(self._features)))

    def _profile(self, column: int) -> EffectProfile | None:
        table = self._table
        slopes = self._slopes[[column]].toarray()[0]
        own = np.flatnonzero((slopes != 0) | np.any(self._sources == column, axis=1))
        if len(own) == 0:
            return None
        values = table.values(column)
        grid = rows_at(values, _GRID)
        parts = self._features[own][:, grid]
        others: list[OtherFactor | None] = [None] * len(own)
        for part, feature in enumerate(own.tolist()):
            kind = self._kinds[feature]
            if kind == TermKind.JOINT:
                parts[part] = slopes[feature] * table.columns[column, grid]
            elif kind in PRODUCTS:
                other = int(self._sources[feature].sum() - column)
                factors = factorise(table, self._features[feature], kind, column, other)
                parts[part] = factors.own[grid]
                others[part] = factors.other
        # Dividing by the inclusion probability gives the moments given that the vertex is active.
        inclusion = self._inclusion[table.vertices[column]]
        means = self._means[:, own] / inclusion
        seconds = np.array([each[own][:, own].toarray() for each in self._seconds]) / inclusion
        return EffectProfile(
            values=values[grid],
            parts=parts,
            others=others,
            means=means,
            covariances=seconds - means[:, :, None] * means[:, None, :],
        )
