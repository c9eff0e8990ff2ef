"""Testing a set against the additive model without it.

The *null model* of a set has every other line unpenalised, and every block that does not touch the
set. Its variances are learnt again, so that rivals can take the set's place. The set's lines, and
each of its members' ranks, curves and products, then get a score test against that one model, as
random effects do in Lin (1997). Cauchy's combination joins them. None is tested given another, so
they cannot cancel.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from .._algebra.geometry import Geometry
from .._algebra.linalg import invert_upper, squared_norms
from .._algebra.restrictions import restrictions
from .._base.batches import batches
from .._base.numerics import SMALL, SPENT
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints, Mask
from ..backends._calibration import f_tail
from ..backends._protocol import Backend, Combined, Estimates, Outcome
from ..backends._robust.contrasts import (
    Reference,
    RobustContrasts,
    along_directions,
    plain_reference,
)
from .basis import STEPS, SURFACE, Basis
from .effects import Effect
from .fitting import AdditiveSearch, Bends
from .hypotheses import Alternatives, from_cauchy, to_cauchy, whitening_of
from .variances import BlockPosterior, BlockPrior, learn_ratios, posterior
from .working import Moments

# The shares of a set's level that go to its ranks, curves and products. Its lines have the rest.
# The first hold where the other columns show no bend, and the second where they plainly do. Half
# way between, their signs of a bend have the third p-value. See benchmarks/curves.py.
_SHARES_IF_STRAIGHT = np.array([0.03, 0.04, 0.03])
_SHARES_IF_BENT = np.array([0.25, 0.15, 0.1])
_HALF_BENT = 1e-3
# What is left to the lines of a table with no bend, whose ranks say what its lines do.
STRAIGHT_SHARE = 1 - float(_SHARES_IF_STRAIGHT[1:].sum())
# New variances and robust errors only raise a p-value, so one above this is spared them.
_CONTESTED = 0.05
# A set keeps the whole model's variances if it has this p-value even with next to no penalty on any
# term, as no rival could then take its place. That prior's deviation is capped for rounding's sake.
_UNRIVALLED = 1e-5
_WIDEST = 10
_NULL_ROUNDS = 3
# The variances that fit best leave some of a rough effect in the residuals, which is enough for
# false findings. So those of the surface and the steps are multiplied by this in a test. Without
# it, the gFDR of trees in benchmarks/curves.py doubles at 20,000 rows.
_UNDERSMOOTHING = 32
_SETS_PER_BATCH = 200

# Stands for a set's lines, where alternatives are numbered.
_LINES = -1


class _Hypothesis(NamedTuple):
    """A set's orthonormal lines, as rows of coordinates, and the coefficients that it touches."""

    lines: Floats
    own: Ints
    # The alternatives that it has.
    alternatives: Ints


class _Scores(NamedTuple):
    """The scores and information of a set's lines, and then of its own terms, in its null model."""

    scores: Floats
    information: Floats
    # Gives `_Part.directions` for a span, if the errors are to be robust.
    directions: Callable[[slice], Floats] | None
    # The squares that the lines and terms explain in the whole model.
    explained: float

    def given(self, span: slice) -> "_Scores":
        """Sweep some of the scores out of the others."""
        rows = self.information[span]
        inverse = np.linalg.pinv(rows[:, span], SPENT, hermitian=True)
        estimates = inverse @ self.scores[span]
        return self._replace(
            scores=self.scores - estimates @ rows,
            information=self.information - rows.T @ inverse @ rows,
            explained=self.explained - estimates @ self.scores[span],
        )


class _Part(NamedTuple):
    """A set's lines or one of its alternatives, as a ``span`` of that set's scores."""

    owner: int
    alternative: int
    found: _Scores
    span: slice
    # The sums of squares of what it tests.
    lengths: Floats

    @property
    def directions(self) -> Floats:
        """Its scores as combinations of the whitened lines, and of the terms less those lines."""
        assert self.found.directions is not None
        return self.found.directions(self.span)


class _Parts(NamedTuple):
    """Tests of some sets' lines and alternatives: one set and one of those in each place."""

    sets: Ints
    alternatives: Ints
    statistics: Floats
    df: Ints
    pvalues: Floats


@dataclass(frozen=True)
class AdditiveTests:
    """A fitted additive model, as far as the tests need it. It holds no response."""

    geometry: Geometry
    basis: Basis
    moments: Moments
    prior: BlockPrior
    dispersion: float
    # In the coordinates of `WorkingFit.rows`.
    robust: RobustContrasts | None
    bends: Bends
    n_partners: int
    # What a coefficient is multiplied by, to be in the units of y.
    unit: float
    # Turns a term's coefficients into those of the predictors.
    axes: Floats

    @classmethod
    def of(cls, search: AdditiveSearch, backend: Backend) -> "AdditiveTests":
        """Complete the model, and let the backend of its lines study its residuals."""
        search.complete()
        fit = search.fit
        return cls(
            geometry=fit.geometry,
            basis=fit.basis,
            moments=fit.moments,
            prior=fit.prior,
            dispersion=fit.dispersion,
            robust=backend.contrast_variances(fit.sample, fit.rows()),
            bends=search.bends,
            n_partners=search.n_partners,
            unit=fit.unit,
            axes=fit.axes,
        )

    @cached_property
    def fit(self) -> BlockPosterior:
        """The posterior of the whole model's terms."""
        return posterior(self.moments.left, self.prior.scales)

    @cached_property
    def residual_df(self) -> float:
        """The degrees of freedom of the dispersion."""
        return self.moments.noise.df_after(self.fit)

    @cached_property
    def _alternatives(self) -> Alternatives:
        return Alternatives.of(self.basis, self.n_partners)

    @cached_property
    def _lengths(self) -> Floats:
        return self.moments.lengths

    @cached_property
    def _spans(self) -> list[slice]:
        """Each alternative's coefficients."""
        count = self.moments.n_predictors
        return [slice(run[0] * count, (run[-1] + 1) * count) for run in self._alternatives.terms]

    @cached_property
    def _control(self) -> BlockPosterior:
        return self._as_control(self.prior.ratios)

    @cached_property
    def _unpenalised(self) -> BlockPosterior:
        """The posterior if every term could explain as much as all the lines do."""
        ratio = max(squared_norms(self.moments.along[:, -1]), self.moments.left[-1, -1])
        wide = np.sqrt(ratio / self.dispersion / np.maximum(self._lengths, SMALL))
        return posterior(
            self.moments.left, np.maximum(self._control.scales, np.minimum(wide, _WIDEST))
        )

    @cached_property
    def _to_white(self) -> Floats:
        """Turns terms' coefficients into the coordinates of ``robust``."""
        return invert_upper(self.fit.inverse_root) / self.fit.scales

    def test_sets(self, sets: SetList, threshold: float) -> Outcome:
        """Test sets of design columns. A p-value above ``threshold`` may be a lower bound."""
        outcome = Outcome(
            statistics=np.full(len(sets), np.nan),
            pvalues=np.full(len(sets), np.nan),
            df=np.zeros(len(sets), dtype=int),
            exact=np.ones(len(sets), dtype=bool),
        )
        assert outcome.exact is not None
        for batch in batches(len(sets), _SETS_PER_BATCH):
            some = sets.take(np.arange(batch.start, batch.stop))
            tested = self._hypotheses(some)
            outcome.df[batch] = [len(each.lines) for each in tested]
            # A first look keeps the whole model's variances.
            looks = [self._scores(each, self._control, is_robust=False) for each in tested]
            pvalues = self._combined(some, self._parts(tested, looks))
            is_contested = pvalues <= min(threshold, _CONTESTED)
            outcome.exact[batch] = is_contested | (pvalues > _CONTESTED)
            if is_contested.any():
                closer = self._examine(
                    some.take(is_contested), list(compress(tested, is_contested))
                )
                pvalues[is_contested] = np.maximum(pvalues[is_contested], closer)
            outcome.pvalues[batch] = np.where(outcome.df[batch] > 0, pvalues, np.nan)
        return outcome

    def effects(self, sets: SetList, cutoff: float) -> list[Effect]:
        """Name each set's blocks that add to its lines, by forward selection at this cut-off."""
        alternatives = self._alternatives
        tested = self._hypotheses(sets)
        scores = [self._scores(each, self.fit, is_robust=False) for each in tested]
        scores = [s.given(slice(len(t.lines))) for s, t in zip(scores, tested, strict=True)]
        shown: list[dict[Edge, None]] = [{} for _ in tested]
        active = list(range(len(sets)))
        while active:
            parts = self._parts(
                [tested[each] for each in active], [scores[each] for each in active]
            )
            is_term = parts.alternatives != _LINES
            parts = _Parts(*(each[is_term] for each in parts))
            owners = np.array(active)[parts.sets]
            # What a set's other terms still explain is noise to this one.
            left = np.array([each.explained for each in scores])[owners] / self.dispersion
            noise = 1 + np.maximum(left - parts.statistics, 0) / self.residual_df
            pvalues = f_tail(parts.statistics / noise, parts.df, self.residual_df)
            pvalues *= sets.sizes[owners] / alternatives.weights[parts.alternatives]
            pvalues /= _SHARES_IF_BENT[alternatives.kinds[parts.alternatives]]
            # P-values can underflow to 0, and then the statistics break the tie.
            order = np.lexsort((-parts.statistics, pvalues))
            order = order[pvalues[order] <= cutoff]
            active, firsts = (each.tolist() for each in np.unique(owners[order], return_index=True))
            for owner, best in zip(active, parts.alternatives[order[firsts]].tolist(), strict=True):
                scores[owner] = scores[owner].given(self._span(tested[owner], best))
                shown[owner][self.basis.blocks[alternatives.blocks[best]].columns] = None
        return [Effect(tuple(each)) for each in shown]

    def estimates(self, columns: Ints) -> Estimates:
        """Return the slope of each column's best straight line, given the other columns' terms."""
        found = Estimates.unknown(len(columns))
        identified = np.flatnonzero(~self.geometry.collinear[columns])
        if self.moments.n_predictors > 1 or len(identified) == 0:
            return found
        columns = columns[identified]
        tested = self._hypotheses(SetList.combinations(columns, 1))
        scores = [self._scores(each, self.fit, is_robust=True) for each in tested]
        information = np.array([each.information[0, 0] for each in scores])
        # A whitened line is a multiple of its column.
        whitened = np.array([each.lines[0] for each in tested])
        units = np.sum(self.moments.slopes[columns] * whitened, axis=1)
        units *= self.unit / self.geometry.scale[columns]
        found.coefficients[identified] = [each.scores[0] for each in scores] / information * units
        scale = self._line_reference(tested, scores).scale
        found.errors[identified] = np.sqrt(self.dispersion * scale / information) * np.abs(units)
        return found

    def combined(self, column: int, distances: Floats, of_terms: Floats) -> Combined:
        """Return how far the predictors move with a column, by each distance, and its terms."""
        moments = self.moments
        n_predictors = moments.n_predictors
        if self.geometry.collinear[column]:
            return Combined.unknown(1, len(distances))
        slopes = moments.slopes[column].reshape(n_predictors, -1) / self.geometry.scale[column]
        # The axes are the predictor, the move and the coordinate.
        lines = slopes[:, None] * distances[:, None]
        terms = np.einsum("mt,ab->amtb", of_terms, self.axes).reshape(*lines.shape[:2], -1)
        terms = (terms - lines @ moments.along[:, :-1]) * self.fit.scales
        if n_predictors > 1:
            # The model sets each class against the first. Set every one against their mean instead.
            centring = (np.eye(n_predictors + 1) - 1 / (n_predictors + 1))[:, 1:]
            lines = np.tensordot(centring, lines, 1)
            terms = np.tensordot(centring, terms, 1)
        values = lines @ moments.along[:, -1] + terms @ self.fit.mean
        variances = squared_norms(lines) + squared_norms(terms @ self.fit.inverse_root)
        # The column's line stands for all of its moves in asking how robust the errors are.
        (tested,) = self._hypotheses(SetList.from_sets([[column]]))
        reference = self._line_reference([tested], [self._scores(tested, self.fit, is_robust=True)])
        errors = np.sqrt(variances * self.dispersion * reference.scale)
        df = np.full(values.shape, min(reference.scale_df.item(), self.residual_df))
        return Combined(values * self.unit, errors * self.unit, df)

    def _hypotheses(self, sets: SetList) -> list[_Hypothesis]:
        moments = self.moments
        width = len(moments.along)
        lines = [np.empty((0, width))] * len(sets)
        for batch in restrictions(self.geometry, sets, chains=False):
            directions = batch.directions(moments.slopes).reshape(len(batch.positions), -1, width)
            bases = np.linalg.qr(directions.transpose(0, 2, 1)).Q.transpose(0, 2, 1)
            for position, basis in zip(batch.positions, bases, strict=True):
                lines[position] = basis
        touched = self.basis.touching(sets)
        terms = self._alternatives.terms
        # A set has an alternative if it touches all of that one's terms.
        has = np.logical_and.reduceat(touched[:, terms.members], terms.offsets[:-1], axis=1)
        return [
            _Hypothesis(
                own_lines, np.flatnonzero(own.repeat(moments.n_predictors)), np.flatnonzero(row)
            )
            for own_lines, own, row in zip(lines, touched, has, strict=True)
        ]

    def _scores(self, tested: _Hypothesis, fit: BlockPosterior, is_robust: bool) -> _Scores:
        """Take a set out of a posterior, which is quicker than fitting the model without it.

        The inverse of its coefficients' covariance is their information plus their prior's.
        """
        n_lines = len(tested.lines)
        own = tested.own
        along = tested.lines @ self.moments.along
        scaled = along[:, :-1] * fit.scales
        estimates = np.concatenate([along[:, -1] - scaled @ fit.mean, fit.mean[own]])
        # A root of their covariance is this, beside the lines' own coordinates.
        root = np.vstack([-scaled @ fit.inverse_root, fit.inverse_root[own]])
        covariance = root @ root.T
        np.einsum("ii->i", covariance)[:n_lines] += 1
        precision = np.linalg.inv(covariance)
        # Undo the scaling of the terms by their priors.
        scales = np.concatenate([np.ones(n_lines), fit.scales[own]])
        information = precision.copy()
        np.einsum("ii->i", information)[n_lines:] -= 1
        explained = estimates @ precision @ estimates
        precision /= scales[:, None]

        def directions(span: slice) -> Floats:
            of_terms = precision[span] @ root @ fit.inverse_root.T * fit.scales
            return np.hstack([precision[span, :n_lines] @ tested.lines, of_terms])

        return _Scores(
            scores=precision @ estimates,
            information=information / scales / scales[:, None],
            directions=directions if is_robust else None,
            explained=float(explained),
        )

    def _examine(self, sets: SetList, tested: list[_Hypothesis]) -> Floats:
        """Test the sets with their null models' own variances, and with robust errors."""
        looks = [self._scores(each, self._unpenalised, is_robust=False) for each in tested]
        is_unrivalled = self._combined(sets, self._parts(tested, looks)) < _UNRIVALLED
        scores = [
            self._scores(each, self._control if is_plain else self._relearnt(each), is_robust=True)
            for each, is_plain in zip(tested, is_unrivalled, strict=True)
        ]
        return self._combined(sets, self._parts(tested, scores))

    def _as_control(self, ratios: Floats) -> BlockPosterior:
        """Return the whole model's posterior under these variances, undersmoothed."""
        is_rough = [block.kind in (SURFACE, STEPS) for block in self.basis.blocks]
        prior = self.prior._replace(ratios=ratios * np.where(is_rough, _UNDERSMOOTHING, 1))
        return posterior(self.moments.left, prior.scales)

    def _relearnt(self, tested: _Hypothesis) -> BlockPosterior:
        """Return the whole model's posterior under the variances of a set's null model."""
        moments = self.moments
        is_other = np.ones(len(moments.left), dtype=bool)
        is_other[tested.own] = False
        # The set's lines are no longer projected out.
        along = (tested.lines @ moments.along)[:, is_other]
        gram = moments.left[is_other][:, is_other]
        gram += along.T @ along
        others = self.prior.take(is_other[:-1])
        lengths = self._lengths[is_other[:-1]]
        learnt = learn_ratios(gram, lengths, others, moments.noise, _NULL_ROUNDS)
        return self._as_control(learnt.ratios)

    def _parts(self, tested: list[_Hypothesis], scores: list[_Scores]) -> _Parts:
        """Test each set's lines and alternatives. Those of one size are worked out together."""
        by_size: dict[int, list[_Part]] = defaultdict(list)
        for owner, (each, found) in enumerate(zip(tested, scores, strict=True)):
            for part in self._list_parts(owner, each, found):
                by_size[len(part.lengths)].append(part)
        results = [_Parts(np.arange(0), np.arange(0), np.empty(0), np.arange(0), np.empty(0))]
        results += [self._test_parts(parts) for size, parts in by_size.items() if size]
        return _Parts(*map(np.concatenate, zip(*results, strict=True)))

    def _list_parts(self, owner: int, tested: _Hypothesis, found: _Scores) -> Iterator[_Part]:
        n_lines = len(tested.lines)
        yield _Part(owner, _LINES, found, slice(n_lines), np.ones(n_lines))
        for alternative in tested.alternatives.tolist():
            lengths = self._lengths[self._spans[alternative]]
            yield _Part(owner, alternative, found, self._span(tested, alternative), lengths)

    def _span(self, tested: _Hypothesis, alternative: int) -> slice:
        """Return where an alternative lies among a set's scores."""
        own = self._spans[alternative]
        start = len(tested.lines) + bisect_left(tested.own, own.start)
        return slice(start, start + own.stop - own.start)

    def _test_parts(self, parts: list[_Part]) -> _Parts:
        information = np.array([part.found.information[part.span, part.span] for part in parts])
        whitening = whitening_of(information, np.array([part.lengths for part in parts]))
        white = whitening @ np.array([part.found.scores[part.span, None] for part in parts])
        statistics = squared_norms(white[:, :, 0]) / self.dispersion
        df = np.maximum(whitening.any(axis=2).sum(axis=1), 1)
        pvalues = f_tail(statistics, df, self.residual_df)
        small = np.flatnonzero(pvalues <= _CONTESTED)
        if len(small) and parts[0].found.directions is not None:
            reference = self._reference([parts[each] for each in small], whitening[small])
            robust = reference.pvalues(statistics[small], df[small])
            pvalues[small] = np.maximum(pvalues[small], robust)
        owners = np.array([part.owner for part in parts])
        return _Parts(
            owners, np.array([part.alternative for part in parts]), statistics, df, pvalues
        )

    def _reference(self, parts: list[_Part], whitening: Floats) -> Reference:
        """Ask the backend how sure some parts' whitened scores are."""
        counts = np.maximum(whitening.any(axis=2).sum(axis=1), 1)
        found = plain_reference(counts)
        if self.robust is None:
            return found
        directions = whitening @ np.array([part.directions for part in parts])
        of_lines, of_terms = np.split(directions, [len(self.moments.along)], axis=2)
        # A score's variance is partly the errors', and partly what the controls may have missed.
        from_errors = of_lines @ of_lines.transpose(0, 2, 1)
        through_terms = along_directions(of_terms, self.moments.left[:-1, :-1])
        from_errors += through_terms @ of_terms.transpose(0, 2, 1)
        share = np.einsum("mkk->m", from_errors) / counts
        of_terms[:] = along_directions(of_terms, self._to_white)
        for count in np.unique(counts):
            which = np.flatnonzero(counts == count)
            variances, axes = np.linalg.eigh(from_errors[which])
            axes = axes[:, :, -count:] / np.sqrt(np.maximum(variances[:, None, -count:], SMALL))
            found.fill(which, self.robust.along(axes.transpose(0, 2, 1) @ directions[which]))
        scale = np.maximum(1 + share * (found.scale - 1), 1)
        return Reference(scale, found.df, np.minimum(found.scale_df, self.residual_df))

    def _line_reference(self, tested: list[_Hypothesis], scores: list[_Scores]) -> Reference:
        """Ask the same of single columns' lines."""
        pairs = zip(tested, scores, strict=True)
        parts = [next(self._list_parts(0, each, found)) for each, found in pairs]
        information = np.array([part.found.information[part.span, part.span] for part in parts])
        return self._reference(parts, whitening_of(information, np.zeros(information.shape[:2])))

    def _combined(self, sets: SetList, parts: _Parts) -> Floats:
        """Join each set's p-values."""
        alternatives = self._alternatives
        # The shares come from the other columns alone, so they do not favour the set's own luck.
        bent = _HALF_BENT / (_HALF_BENT + self.bends.without(sets))
        shares = _SHARES_IF_STRAIGHT + np.outer(bent, _SHARES_IF_BENT - _SHARES_IF_STRAIGHT)
        is_line: Mask = parts.alternatives == _LINES
        own = parts.alternatives[~is_line]
        owners = parts.sets[~is_line]
        weights = np.zeros(len(is_line))
        weights[~is_line] = shares[owners, alternatives.kinds[own]] * alternatives.weights[own]
        weights /= sets.sizes[parts.sets]
        # The lines also get the shares of the members that have no ranks or curve in the model.
        is_smooth = alternatives.kinds[own] < 2
        spent = np.bincount(owners, weights[~is_line] * is_smooth, len(sets)) + shares[:, -1]
        weights[is_line] = 1 - spent[parts.sets[is_line]]
        return from_cauchy(np.bincount(parts.sets, weights * to_cauchy(parts.pvalues), len(sets)))
