"""A fitted additive model, and what it says of a set of columns once that is taken out of it.

The *null model* of a set has every other line unpenalised, and every term that does not touch the
set. All of this works on cross-products, and needs no rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._algebra.geometry import Geometry
from .._algebra.linalg import invert_upper, squared_norms
from .._algebra.restrictions import restrictions
from .._base.numerics import ROUNDING, SMALL, SPENT
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from ..backends._protocol import Backend, Combined, Estimates
from ..backends._robust.contrasts import (
    Reference,
    RobustContrasts,
    along_directions,
    plain_reference,
)
from .basis import STEPS, SURFACE, Basis
from .fitting import AdditiveSearch, Bends
from .hypotheses import TESTED_KINDS, Alternatives, whitening_of
from .variances import BlockPosterior, BlockPrior, learn_ratios, posterior
from .working import Moments

# The variances that fit best leave some of a rough effect in the residuals, which is enough for
# false findings. So those of the surface and the steps are multiplied by this in a test. Without
# it, the gFDR of trees in benchmarks/curves.py doubles at 20,000 rows.
_UNDERSMOOTHING = 32
# The rounds of MacKay's updates in a null model. Twice as many move no figure of that benchmark.
_NULL_ROUNDS = 3
# A prior deviation of this many times the errors' is as good as none, and still keeps the digits.
_WIDEST = 10


class Hypothesis(NamedTuple):
    """A set's orthonormal lines, as rows of coordinates, and the coefficients that it touches."""

    lines: Floats
    own: Ints
    # Which of those are of a kind that can be evidence.
    is_tested: Mask


class SetScores(NamedTuple):
    """The scores and information of a set's lines, and then its tested terms, in its null model."""

    scores: Floats
    information: Floats
    # The squares that all of the set's lines and terms explain.
    explained: float
    # Each score as a combination of the whitened lines, and of the terms less those lines.
    directions: Floats | None

    def given(self, span: slice) -> "SetScores":
        """Sweep some of the scores out of the others."""
        rows = self.information[span]
        inverse = np.linalg.inv(rows[:, span] + SPENT * np.diag(np.diag(rows[:, span]) + 1))
        estimates = inverse @ self.scores[span]
        directions = self.directions
        if directions is not None:
            directions = directions - rows.T @ inverse @ directions[span]
        return SetScores(
            scores=self.scores - estimates @ rows,
            information=self.information - rows.T @ inverse @ rows,
            explained=self.explained - float(estimates @ self.scores[span]),
            directions=directions,
        )


@dataclass(frozen=True)
class AdditiveModel:
    """What is stored of the fit. Its terms have four posteriors, which differ in their priors.

    The rows were studied under `fit`. Tests use `control`, with `unpenalised` to tell which sets
    have no rival. Coefficients, labels and shapes use `smooth`.
    """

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
    def of(cls, search: AdditiveSearch, backend: Backend) -> "AdditiveModel":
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
        """The posterior under the learnt variances."""
        return posterior(self.moments.left, self.prior.scales)

    @cached_property
    def control(self) -> BlockPosterior:
        """The same posterior, undersmoothed."""
        return self._undersmoothed(self.prior.ratios)

    @cached_property
    def smooth(self) -> BlockPosterior:
        """The posterior that describes the effects. It has no steps, as those also follow noise."""
        moments = self.moments
        is_step = np.array([block.kind == STEPS for block in self.basis.blocks])
        is_kept = ~is_step[self.prior.block_of]
        kept = np.flatnonzero(np.r_[is_kept, True])
        gram = moments.left[np.ix_(kept, kept)]
        others = self.prior.take(is_kept)
        learnt = learn_ratios(gram, self.lengths[is_kept], others, moments.noise, _NULL_ROUNDS)
        ratios = np.where(is_step, ROUNDING / self.lengths.max(), learnt.ratios)
        return posterior(moments.left, self.prior._replace(ratios=ratios).scales)

    @cached_property
    def smooth_dispersion(self) -> float:
        """The dispersion under `smooth`, which holds whatever only the steps could follow."""
        return self.moments.noise.dispersion(self.moments.left, self.smooth)

    @cached_property
    def unpenalised(self) -> BlockPosterior:
        """The posterior if any one term could explain as much as all the lines do, or the rest."""
        squares = max(squared_norms(self.moments.along[:, -1]), self.moments.left[-1, -1])
        wide = np.sqrt(squares / self.dispersion / np.maximum(self.lengths, SMALL))
        scales = np.maximum(self.control.scales, np.minimum(wide, _WIDEST))
        return posterior(self.moments.left, scales)

    @cached_property
    def residual_df(self) -> float:
        """The degrees of freedom of the dispersion."""
        return self.moments.noise.df_after(self.fit)

    @cached_property
    def alternatives(self) -> Alternatives:
        """The runs of terms that can be evidence."""
        return Alternatives.of(self.basis, self.n_partners)

    @cached_property
    def lengths(self) -> Floats:
        """Each coefficient's sum of squares."""
        return self.moments.lengths

    @cached_property
    def is_tested(self) -> Mask:
        """Mark the terms that can be evidence."""
        by_block = np.array([block.kind in TESTED_KINDS for block in self.basis.blocks])
        return by_block[self.basis.block_of]

    @cached_property
    def _to_white(self) -> Floats:
        """Turns terms' coefficients into the coordinates of ``robust``."""
        return invert_upper(self.fit.inverse_root) / self.fit.scales

    def hypotheses(self, sets: SetList) -> list[Hypothesis]:
        """Return what is taken out for each set of design columns."""
        moments = self.moments
        width = len(moments.along)
        lines: list[Floats] = [np.empty((0, width))] * len(sets)
        for batch in restrictions(self.geometry, sets, chains=False):
            directions = batch.directions(moments.slopes).reshape(len(batch.positions), -1, width)
            bases = np.linalg.qr(directions.transpose(0, 2, 1)).Q.transpose(0, 2, 1)
            for position, basis in zip(batch.positions, bases, strict=True):
                lines[position] = basis
        touched = self.basis.touching(sets).repeat(moments.n_predictors, axis=1)
        is_tested = self.is_tested.repeat(moments.n_predictors)
        return [
            Hypothesis(own_lines, np.flatnonzero(own), is_tested[own])
            for own_lines, own in zip(lines, touched, strict=True)
        ]

    def relearnt(self, tested: Hypothesis) -> BlockPosterior:
        """Return `control` under the variances that a set's null model learns for itself."""
        moments = self.moments
        is_other = np.ones(len(moments.left), dtype=bool)
        is_other[tested.own] = False
        # The set's lines are no longer projected out.
        along = (tested.lines @ moments.along)[:, is_other]
        gram = moments.left[is_other][:, is_other]
        gram += along.T @ along
        others = self.prior.take(is_other[:-1])
        learnt = learn_ratios(
            gram, self.lengths[is_other[:-1]], others, moments.noise, _NULL_ROUNDS
        )
        return self._undersmoothed(learnt.ratios)

    def _undersmoothed(self, ratios: Floats) -> BlockPosterior:
        is_rough = [block.kind in (SURFACE, STEPS) for block in self.basis.blocks]
        prior = self.prior._replace(ratios=ratios * np.where(is_rough, _UNDERSMOOTHING, 1))
        return posterior(self.moments.left, prior.scales)

    def scores(self, tested: Hypothesis, fit: BlockPosterior, is_robust: bool = False) -> SetScores:
        """Take a set out of a posterior, which is quicker than fitting the model without it.

        The inverse of its coefficients' covariance is their information plus their prior's. The
        directions are worked out only if the errors are to be robust.
        """
        n_lines = len(tested.lines)
        own = tested.own
        along = tested.lines @ self.moments.along
        scaled = along[:, :-1] * fit.scales
        estimates = np.concatenate([along[:, -1] - scaled @ fit.mean, fit.mean[own]])
        # A root of their covariance is this, beside the lines' own coordinates.
        root = np.concatenate([-scaled @ fit.inverse_root, fit.inverse_root[own]])
        covariance = root @ root.T
        np.einsum("ii->i", covariance)[:n_lines] += 1

        # Only the tested rows of the inverse are needed. Their priors' scaling is then undone.
        kept = np.flatnonzero(np.concatenate([np.ones(n_lines, dtype=bool), tested.is_tested]))
        wanted = np.column_stack([np.eye(len(estimates))[:, kept], estimates])
        solved = np.linalg.solve(covariance, wanted).T
        scales = np.concatenate([np.ones(n_lines), fit.scales[own[tested.is_tested]]])
        precision = solved[:-1] / scales[:, None]
        information = precision[:, kept] / scales
        np.einsum("ii->i", information)[n_lines:] -= scales[n_lines:] ** -2
        directions = None
        if is_robust:
            of_terms = precision @ root @ fit.inverse_root.T * fit.scales
            directions = np.hstack([precision[:, :n_lines] @ tested.lines, of_terms])
        return SetScores(precision @ estimates, information, solved[-1] @ estimates, directions)

    def reference(self, directions: Floats) -> Reference:
        """Ask the backend how sure some stacks of whitened scores are. A row of zeros is none."""
        counts = np.maximum(directions.any(axis=2).sum(axis=1), 1)
        found = plain_reference(counts)
        if self.robust is None:
            return found._replace(scale_df=np.full(len(counts), self.residual_df))
        of_lines, of_terms = np.split(directions, [len(self.moments.along)], axis=2)
        # A score's variance is partly the errors', and partly what the controls may have missed.
        from_errors = of_lines @ of_lines.transpose(0, 2, 1)
        through_terms = along_directions(of_terms, self.moments.left[:-1, :-1])
        from_errors += through_terms @ of_terms.transpose(0, 2, 1)
        share = np.einsum("mkk->m", from_errors) / counts
        white = np.concatenate([of_lines, along_directions(of_terms, self._to_white)], axis=2)
        variances, axes = np.linalg.eigh(from_errors)
        orthonormal = (axes / np.sqrt(np.maximum(variances[:, None], SMALL))).transpose(0, 2, 1)
        for count in np.unique(counts):
            which = np.flatnonzero(counts == count)
            found.fill(which, self.robust.along(orthonormal[which, -count:] @ white[which]))
        scale = np.maximum(1 + share * (found.scale - 1), 1)
        return Reference(scale, found.df, np.minimum(found.scale_df, self.residual_df))

    def estimates(self, columns: Ints) -> Estimates:
        """Return the slope of each column's best straight line, given the other columns' terms."""
        found = Estimates.unknown(len(columns))
        identified = np.flatnonzero(~self.geometry.collinear[columns])
        if self.moments.n_predictors > 1 or len(identified) == 0:
            return found
        columns = columns[identified]
        tested = self.hypotheses(SetList.combinations(columns, 1))
        scores = [self.scores(each, self.smooth, is_robust=True) for each in tested]
        information = np.array([each.information[0, 0] for each in scores])
        # A whitened line is a multiple of its column.
        whitened = np.array([each.lines[0] for each in tested])
        units = np.sum(self.moments.slopes[columns] * whitened, axis=1)
        units *= self.unit / self.geometry.scale[columns]
        found.coefficients[identified] = [each.scores[0] for each in scores] / information * units
        variances = self.smooth_dispersion * self._line_reference(scores).scale / information
        found.errors[identified] = np.sqrt(variances) * np.abs(units)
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
        terms = (terms - lines @ moments.along[:, :-1]) * self.smooth.scales
        if n_predictors > 1:
            # The model sets each class against the first. Set every one against their mean instead.
            centring = (np.eye(n_predictors + 1) - 1 / (n_predictors + 1))[:, 1:]
            lines = np.tensordot(centring, lines, 1)
            terms = np.tensordot(centring, terms, 1)
        values = lines @ moments.along[:, -1] + terms @ self.smooth.mean
        variances = squared_norms(lines) + squared_norms(terms @ self.smooth.inverse_root)
        # The column's line stands for all of its moves in asking how robust the errors are.
        (tested,) = self.hypotheses(SetList.from_sets([[column]]))
        reference = self._line_reference([self.scores(tested, self.smooth, is_robust=True)])
        errors = np.sqrt(variances * self.smooth_dispersion * reference.scale)
        df = np.full(values.shape, reference.scale_df.item())
        return Combined(values * self.unit, errors * self.unit, df)

    def _line_reference(self, scores: list[SetScores]) -> Reference:
        """Ask how sure the lines of single columns are."""
        line = slice(self.moments.n_predictors)
        information = np.array([each.information[line, line] for each in scores])
        directions = np.array([np.asarray(each.directions)[line] for each in scores])
        whitening = whitening_of(information, np.zeros(information.shape[:2]))
        return self.reference(whitening @ directions)
