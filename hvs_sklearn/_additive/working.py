"""IRLS for the additive model: passes over the rows, which reduce them to cross-products.

The design is an orthonormal basis of the straight lines, with the intercept first, and then the
terms. With several predictors, each column's coefficients lie side by side.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._algebra.chunks import Derived, total
from .._algebra.linalg import group_sums, squared_norms
from .._base.numerics import SMALL, SPENT, TINY
from .._base.typing import Floats, Ints
from .._inputs.fields import numeric_response
from .._inputs.sample import Sample, centred_response
from .._inputs.vectors import encode_labels
from .._loss.base import Loss, WorkingModel
from .._loss.glm import GLMLoss, SquaredError
from ..backends._protocol import Backend, WorkingRows
from ..backends._refit.newton import NO_MAXIMUM
from .basis import Basis, Block
from .design import AdditiveDesign
from .prewhitening import Prewhitening, has_dependent_rows, prewhitening
from .variances import BlockPosterior, BlockPrior, Noise, inverse_cholesky, learn_ratios, posterior

# A new block's prior variance is this share of the variance of its estimate. From 1, the blocks
# that noise keeps alive take a third more degrees of freedom.
_START = 0.05
# Under a link, priors keep a separated fit finite and its rows informative (Gelman et al., 2008).
# A line may move the predictor of its farthest row by about the first number. For classes, a term's
# coefficient may have the second as its variance. That fit only gives the weights: the tests take
# one more step, with no prior on the lines, and up to the third variance on the terms.
_LINE_MOVE = 3.0
_FITTED_VARIANCE = 0.03
_LARGEST_VARIANCE = 2.0
# IRLS ends at a step that is this many squared standard errors long, or after so many steps. The
# tests take one more from there.
_SETTLED = 2.0
_MOST_STEPS = 12
_MOST_HALVINGS = 20
# However crowded a fit is, this share of its rows counts as spare.
_LEAST_SPARE = 0.25


class Moments(NamedTuple):
    """The cross-products of the terms and, last, of the working response.

    ``along`` has their coordinates along the whitened lines, and ``left`` what those leave of them.
    ``slopes`` has each standardised design column's coefficients in those coordinates.
    """

    slopes: Floats
    along: Floats
    left: Floats
    noise: Noise

    @property
    def n_predictors(self) -> int:
        """How many coefficients a column or a term has."""
        return self.slopes.shape[1] // len(self.along)

    @property
    def lengths(self) -> Floats:
        """The terms' sums of squares."""
        return np.diag(self.left)[:-1] + np.sum(self.along[:, :-1] ** 2, axis=0)


class _Products(NamedTuple):
    """Some rows of the information matrix, and the design's products with the rows' scores."""

    information: Floats
    scores: Floats


class _RowScores(NamedTuple):
    scores: Floats
    information: Floats


class WorkingFit:
    """The additive model of a sample, as far as it has been fitted. At first it has only lines."""

    # These come from the latest step of IRLS. ``_gram`` has the design and the working response,
    # and ``_whitening`` makes the lines orthonormal.
    moments: Moments
    posterior: BlockPosterior
    dispersion: float
    _gram: Floats
    _whitening: Floats
    # These are read from the response.
    _is_linear: bool
    _loss: Loss

    def __init__(self, sample: Sample, backend: Backend) -> None:
        self.sample = sample
        self.geometry = sample.geometry()
        self._offers = backend.offers(sample.y)
        self._read_response(backend)
        self._has_dependence = has_dependent_rows(sample, self._offers)
        # Least squares needs neither the lines' basis nor their information, which is the identity.
        self._is_least_squares = self._is_linear and not self._has_dependence
        # The rows of a partial likelihood, and dependent rows, cannot be read in chunks.
        is_whole = self._has_dependence or not isinstance(self._loss, GLMLoss)
        self.design = AdditiveDesign(sample, not self._is_least_squares, is_whole)
        self._line_precision = self._line_prior()
        # Coefficients along these axes have independent priors, so that no class is special.
        self.axes = inverse_cholesky(self._loss.ridge_metric)
        self._coefficients = np.zeros((self.geometry.rank + 1, self._loss.n_predictors))
        intercepts = np.linalg.solve(self.axes, self._loss.null_predictors())
        self._coefficients[0] = intercepts * self.geometry.n_rows**0.5
        start = self._offset + (self.axes @ intercepts)[:, None]
        self._working = self._loss.working(start + np.zeros(self._loss.y.shape))
        self._prewhitening: Prewhitening | None = None
        # Under a link, each row's random intercept, as in Breslow and Clayton's (1993) PQL.
        self._group_effects: Floats = np.zeros((1, 1))
        self._is_expanded = False
        self.basis = Basis([])
        self.prior = BlockPrior.of(self.basis, self._loss.n_predictors, np.empty(0), np.empty(0))
        self._term_df = 0.0
        self.fit(n_rounds=0)
        if self._offers.likelihood == "poisson":
            # Terms that follow small counts pull Pearson's estimate well under the truth.
            self._least_dispersion = min(self.dispersion, 1)
        # Terms can soak up the clusters' own effects, so those are judged before there are any.
        is_clustered = self._offers.groups == "clusters"
        self._of_lines = _RowScores(self.scores, self.information) if is_clustered else None

    def _read_response(self, backend: Backend) -> None:
        sample = self.sample
        self._offset: Floats = np.zeros((1, 1))
        self._least_dispersion = 0.0
        self._loss, self.unit = backend.loss(sample)
        self._is_linear = isinstance(self._loss, SquaredError)
        self._can_separate = isinstance(self._loss, GLMLoss) and self._loss.is_of_shares
        if self._is_linear:
            centred = centred_response(sample, numeric_response(sample.y, "The linear model"))
            self._loss = SquaredError(centred.y[None], sample.frequencies)
            self._least_dispersion = centred.noise**2
            self.unit = centred.scale
        elif sample.offset is not None:
            self._offset = sample.offset[None] - sample.offset.mean()

    def _line_prior(self) -> Floats:
        """Return the prior precision of the coefficients of the lines' basis."""
        if self._is_linear:
            return np.empty((0, 0))
        geometry = self.geometry
        summary = self.sample.summary
        reach = np.maximum(summary.highs - geometry.means, geometry.means - summary.lows)
        moves = geometry.inverse * (reach / geometry.scale / _LINE_MOVE)[:, None]
        return np.kron(block_diag(0, moves.T @ moves), np.eye(self._loss.n_predictors))

    @property
    def scores(self) -> Floats:
        """The rows' scores over the errors' deviation, with a column for each predictor."""
        return self._conditional(self._marginal_scores) / self.dispersion**0.5

    def null_scores(self) -> Floats:
        """Return the scores that the working model would have with no column."""
        fitted = self._predictors(self._coefficients).T @ np.linalg.inv(self.axes).T
        fitted -= np.average(fitted, weights=self.information, axis=0)
        return self.scores + self._roots**2 * fitted / self.dispersion**0.5

    @property
    def _marginal_scores(self) -> Floats:
        """The rows' scores, with what their group's intercept has taken from them put back."""
        scores = self._working.scores.T @ self.axes
        return scores + self._roots**2 * self._group_effects if self._has_dependence else scores

    def _conditional(self, scores: Floats) -> Floats:
        """Take from each row's score what the other rows' say of it."""
        if self._prewhitening is None:
            return scores
        return self._roots * (
            self._prewhitening.operator.T @ self._whitened(scores / self._roots**2)
        )

    @property
    def information(self) -> Floats:
        """The variance that the model expects of each of a row's `scores`."""
        loss = self._loss
        traces = loss.hessian_trace(self._working.means)
        return np.maximum(traces * loss.weights / loss.n_predictors, SMALL)

    @property
    def _roots(self) -> Floats:
        return np.sqrt(self.information)[:, None]

    def _whitened(self, table: Any) -> Floats:
        """Weight the rows of a table by their information, and make them independent."""
        table = np.asarray(table) * self._roots
        return table if self._prewhitening is None else self._prewhitening.operator @ table

    def add(self, blocks: list[Block], kept: Ints | None = None) -> None:
        """Put new blocks beside the ``kept`` ones, or beside all. It does not fit them."""
        old = self.basis
        kept = np.arange(len(old.blocks)) if kept is None else kept
        staying = dict.fromkeys(old.blocks[index] for index in kept)
        new = [block for block in dict.fromkeys(blocks) if block.terms and block not in staying]
        if not new and len(staying) == len(old.blocks):
            return
        self.basis = Basis([*staying, *new])
        ratios = np.r_[self.prior.ratios[kept], np.full(len(new), _START / self.information.sum())]
        design_effects = self.prior.design_effects[kept]
        n_lines = self.geometry.rank + 1
        stays = np.r_[np.ones(n_lines, dtype=bool), np.isin(old.block_of, kept)]
        n_new = n_lines + len(self.basis.terms) - stays.sum()
        has_lost_effect = self._coefficients[~stays].any()
        self._coefficients = np.pad(self._coefficients[stays], ((0, n_new), (0, 0)))
        self.design.extend(self.basis, stays[n_lines:], Basis(new))
        self._is_expanded = False
        design_effects = np.r_[design_effects, self._design_effects(Basis(new))]
        self.prior = BlockPrior.of(self.basis, self._loss.n_predictors, ratios, design_effects)
        if has_lost_effect:
            known = self._offset + self._group_effects.T
            self._working = self._loss.working(known + self._predictors(self._coefficients))

    def _design_effects(self, new: Basis) -> Floats:
        """Return by how much clusters or sampling weights inflate the scores of the last blocks."""
        found = np.ones(len(new.blocks))
        if self._of_lines is None or not new.blocks:
            return found
        scores, information = self._of_lines
        width = self.design.table.shape[1]
        terms = self.design.table[:, np.arange(width - len(new.terms), width)]
        terms = terms - information @ terms / information.sum()
        expected = np.bincount(new.block_of, information @ terms**2) + TINY
        for groups in self.sample.groups, self.sample.crossing:
            if groups is not None:
                codes = encode_labels(groups).codes
                totals = np.array([group_sums(terms, codes, each) for each in scores.T])
                # A real effect moves all the groups' scores one way, and is no part of their noise.
                shares = np.bincount(codes, information)[:, None] / information.sum()
                totals -= shares * totals.sum(axis=1, keepdims=True)
                # The groups may differ along one mix of the predictors only, so the worst counts.
                squares = np.zeros((len(found), len(totals), len(totals)))
                np.add.at(squares, new.block_of, np.einsum("agt,bgt->tab", totals, totals))
                found = np.maximum(found, np.linalg.eigvalsh(squares)[:, -1] / expected)
        return found

    def _for_design(self, coefficients: Floats) -> Floats:
        """Turn coefficients of the lines' basis into those of the lines that the design holds."""
        if not self._is_least_squares:
            return coefficients
        n_lines = self.geometry.rank + 1
        return np.vstack([self.geometry.to_basis @ coefficients[:n_lines], coefficients[n_lines:]])

    def _predictors(self, coefficients: Floats) -> Floats:
        return (self.design.table @ self._for_design(coefficients @ self.axes.T)).T

    def fit(self, n_rounds: int) -> None:
        """Run IRLS. Its first step has so many rounds of MacKay's updates, and others half."""
        for index in range(_MOST_STEPS):
            moments = self.expand()
            rounds = n_rounds // 2 if index else n_rounds
            self.prior = learn_ratios(
                moments.left, moments.lengths, self.prior, moments.noise, rounds
            )
            self.posterior = posterior(moments.left, self.prior.scales)
            self._term_df = float(self.posterior.used.sum())
            self.dispersion = moments.noise.dispersion(moments.left, self.posterior)
            length = self._step(self.posterior)
            if length < _SETTLED or self._is_least_squares:
                return
        # A fit that still moves by a standard error in every direction is running off.
        if not length < len(self._gram):
            raise np.linalg.LinAlgError(NO_MAXIMUM)

    def expand(self) -> Moments:
        """Return the cross-products of the working model at the present fit."""
        if self._is_expanded:
            return self.moments
        self._is_expanded = True
        n_predictors = self._loss.n_predictors
        n_lines = (self.geometry.rank + 1) * n_predictors
        scores = self._marginal_scores
        if self._has_dependence:
            self._prewhitening = prewhitening(self.sample, self._offers, scores, self.information)
            scores = self._roots * self._whitened(scores / self._roots**2)
        gram, products = self._products(scores)
        # The working response is the fit so far, plus a residual whose squares are Pearson's.
        theta = self._coefficients.ravel()
        squares = np.sum(scores**2 / self.sample.frequencies[:, None]) / self.information.sum()
        with_response = products.ravel() + gram @ theta
        own = theta @ (with_response + products.ravel()) + squares * self.geometry.n_rows
        self._gram = np.block([[gram, with_response[:, None]], [with_response, own]])

        along = self._gram[:n_lines, n_lines:]
        if self._is_least_squares:
            self._whitening = np.eye(n_lines)
            slopes = np.pad(self.geometry.inverse, ((0, 0), (1, 0)))
        else:
            of_lines = gram[:n_lines, :n_lines]
            self._whitening = inverse_cholesky(of_lines + SPENT * np.diag(np.diag(of_lines)))
            along = self._whitening.T @ along
            by_line = self.axes @ self._whitening.reshape(-1, n_predictors, n_lines)[1:]
            slopes = self.geometry.inverse @ by_line.reshape(self.geometry.rank, -1)
        left = self._gram[n_lines:, n_lines:] - along.T @ along
        self.moments = Moments(slopes, along, left, self._noise())
        return self.moments

    def _noise(self) -> Noise:
        df = self.geometry.residual_df
        within = self.sample.absorbed
        if within is not None and self._is_linear:
            df -= within.n_levels - 1
        if self._prewhitening is not None:
            df -= self._prewhitening.df
        least = self.sample.response.least_dispersion(self.geometry.rank)
        if self._can_separate:
            # A crowded fit of classes inflates the statistics (Sur, Chen and Candès, 2019).
            n_columns = self.geometry.rank + self._term_df / self._loss.n_predictors
            least /= max(1 - n_columns / self.geometry.n_rows, _LEAST_SPARE)
        return Noise(
            df=max(df, 1) * self._loss.n_predictors,
            least_dispersion=max(least, self._least_dispersion),
            largest_variance=np.inf if self._is_linear else _LARGEST_VARIANCE,
        )

    def _products(self, scores: Floats) -> _Products:
        """Make a pass. Dependent rows' ``scores`` have been prewhitened."""
        design = self.design.table
        loss = self._loss
        if self._is_least_squares:
            return self._least_squares_products(scores)
        if self._has_dependence:
            whitened = self._whitened(design)
            return _Products(whitened.T @ whitened, whitened.T @ (scores / self._roots))
        eta = self._working.predictors
        if isinstance(loss, GLMLoss):
            on_chunk = partial(_glm_products, loss.take(np.arange(0)))
            gram, products = total(design, on_chunk, loss.y.T, loss.weights, eta.T, scores)
        else:
            # Cox's is the one loss that is no sum over rows. It ignores the intercept,
            # which gets the information of the events.
            totals = self.information @ design
            gram = loss.information(design.T, eta) + np.outer(
                totals, totals / self.information.sum()
            )
            products = design.T @ scores
        if loss.n_predictors > 1:
            by_predictor = gram.reshape(design.shape[1], loss.n_predictors, design.shape[1], -1)
            turned = np.einsum("iajb,ac,bd->icjd", by_predictor, *[self.axes] * 2, optimize=True)
            gram = turned.reshape(gram.shape)
        return _Products(gram, products)

    def _least_squares_products(self, scores: Floats) -> _Products:
        to_basis = self.geometry.to_basis
        n_shifted = len(to_basis)
        on_chunk = partial(_term_products, n_shifted)
        of_terms, products = total(self.design.table, on_chunk, self.sample.frequencies, scores)
        crossed = of_terms[:, :n_shifted] @ to_basis
        gram = np.block(
            [[np.eye(to_basis.shape[1]), crossed.T], [crossed, of_terms[:, n_shifted:]]]
        )
        return _Products(gram, np.vstack([to_basis.T @ products[:n_shifted], products[n_shifted:]]))

    def _step(self, fit: BlockPosterior) -> float:
        """Take a step of penalised IRLS, and return its squared length in standard errors."""
        gram = self._gram[:-1, :-1]
        of_terms = fit.scales * fit.mean
        of_lines = self._whitening @ (self.moments.along @ np.r_[-of_terms, 1])
        proposed = np.r_[of_lines, of_terms]
        precision = None
        if not self._is_linear:
            least = self._can_separate * self.dispersion / _FITTED_VARIANCE
            of_terms = np.maximum(fit.scales**-2, least)
            precision = block_diag(self._line_precision * self.dispersion, np.diag(of_terms))
            proposed = np.linalg.solve(gram + precision, self._gram[-1, :-1])
        step = proposed - self._coefficients.ravel()
        # The intercept's part does not count, as a partial likelihood ignores it.
        length = (step @ gram @ step - (gram[0] @ step) ** 2 / gram[0, 0]) / self.dispersion
        step = step.reshape(self._coefficients.shape)
        move = self._predictors(step)
        of_groups = np.zeros((1, 1))
        if self._has_dependence and not self._is_linear:
            left = self._marginal_scores - self._roots**2 * move.T
            of_groups = (left - self._conditional(left)) / self._roots**2 - self._group_effects
            length += self.information @ of_groups[:, 0] ** 2 / self.dispersion
            move += of_groups.T

        def penalised(working: WorkingModel, coefficients: Floats) -> float:
            theta = coefficients.ravel()
            # Least squares needs no guard.
            return 0 if precision is None else float(working.losses + theta @ precision @ theta / 2)

        # Generalised least squares minimises another loss, and may raise this one a little.
        slack = len(gram) / 2 if self._has_dependence else _SETTLED / 2
        highest = penalised(self._working, self._coefficients) + slack * self.dispersion
        for _ in range(_MOST_HALVINGS):
            working = self._loss.working(self._working.predictors + move)
            if penalised(working, self._coefficients + step) <= highest:
                self._working = working
                self._coefficients = self._coefficients + step
                self._group_effects = self._group_effects + of_groups
                # Only least squares has the same cross-products at any fit.
                self._is_expanded = self._is_least_squares
                return float(length)
            step /= 2
            move /= 2
            of_groups /= 2
        raise np.linalg.LinAlgError(NO_MAXIMUM)

    def rows(self) -> WorkingRows:
        """Describe the rows to a backend, in coordinates where the posterior is white."""
        fit = self.posterior
        moments = self.moments
        n_predictors = moments.n_predictors
        of_terms = fit.scales[:, None] * fit.inverse_root
        whitening = block_diag(self._whitening, of_terms)
        n_lines = len(self._whitening)
        whitening[:n_lines, n_lines:] = -self._whitening @ moments.along[:, :-1] @ of_terms
        # A line's coefficient given the terms reads their coordinates too.
        slopes = moments.slopes.reshape(-1, n_lines)
        slopes = np.hstack([slopes, -slopes @ moments.along[:, :-1] @ of_terms])
        coefficients = slopes.reshape(len(moments.slopes), -1)

        frequencies = self.sample.frequencies[:, None]
        scores = self._marginal_scores / self.dispersion**0.5
        precisions = self.information / self.sample.frequencies
        if n_predictors > 1:
            return self._class_rows(whitening, scores / frequencies, precisions, coefficients)
        whitening = self._for_design(whitening)
        residuals = self._whitened(scores / self._roots**2) / np.sqrt(frequencies)
        basis: Any
        if self._has_dependence:
            basis = self._whitened(self.design.table) @ whitening / np.sqrt(frequencies)
        else:
            roots = np.sqrt(precisions)[:, None]
            basis = Derived(self.design.table, np.multiply, len(whitening), (roots,)).times(
                whitening
            )
        # A count or a rare event has an excess kurtosis of about one over its variance.
        kurtosis = 0.0 if self._is_linear else self.dispersion / np.maximum(precisions, SPENT)
        return WorkingRows(basis, residuals, precisions, coefficients, kurtosis)

    def _class_rows(
        self, whitening: Floats, scores: Floats, precisions: Floats, coefficients: Floats
    ) -> WorkingRows:
        """Give each row one root of its information for each predictor."""
        weights = self.axes.T @ self._working.unit_weights.transpose(2, 0, 1) @ self.axes
        values, vectors = np.linalg.eigh(weights)
        roots = np.sqrt(np.maximum(values, TINY))
        residuals = np.einsum("na,nab->nb", scores, vectors) / np.maximum(roots, SPENT)
        by_axis = (vectors * roots[:, None]).transpose(0, 2, 1)
        design = self.design.table
        by_predictor = whitening.reshape(design.shape[1], -1)
        make = partial(_class_roots, by_predictor)
        basis = Derived(design, make, by_predictor.shape[1], (by_axis,))
        kurtosis = 1 / np.maximum(values, SPENT)
        return WorkingRows(basis, residuals, precisions, coefficients, kurtosis)

    def rows_by_fit(self, count: int) -> Ints:
        """Return some rows at even steps of their fitted values, whatever order they came in."""
        order = np.argsort(self._working.predictors.sum(axis=0))
        totals = np.cumsum(self.sample.frequencies[order])
        return order[totals.searchsorted((np.arange(count) + 0.5) / count * totals[-1])]

    def line_coordinates(self) -> Floats:
        """Return each column's coordinates along the whitened lines, for each predictor."""
        n_predictors = self._loss.n_predictors
        root = np.linalg.inv(self._whitening)[n_predictors:, n_predictors:]
        by_line = self.geometry.factor.T @ root.T.reshape(self.geometry.rank, -1)
        return by_line.reshape(len(by_line), n_predictors, -1)

    def marginal_statistics(self) -> Floats:
        """Share out all the lines' chi-squared, by each column's correlation with their fit."""
        geometry = self.geometry
        n_predictors = self._loss.n_predictors
        lines = self._coefficients[1 : geometry.rank + 1]
        explained = np.sum(self.moments.along[n_predictors:, -1] ** 2) / self.dispersion
        correlations = np.sum((geometry.factor.T @ lines) ** 2, axis=1) / max(
            np.sum(lines**2), TINY
        )
        return correlations * explained / n_predictors / max(correlations.sum(), 1)

    def term_statistics(self) -> Floats:
        """Return the square of each term's coefficients, over their posterior variances."""
        fit = self.posterior
        return fit.mean**2 / squared_norms(fit.inverse_root) / self.dispersion

    def effect_statistics(self) -> Floats:
        """Return roughly the chi-squared of each column's fitted effect, by its line and terms."""
        moments = self.moments
        fit = self.posterior
        n_predictors = moments.n_predictors
        of_terms = fit.scales * fit.mean
        slopes = moments.slopes.reshape(len(moments.slopes), n_predictors, -1)
        lines = slopes @ (moments.along @ np.r_[-of_terms, 1])
        found = np.mean(lines**2 / np.maximum(np.sum(slopes**2, axis=2), TINY), axis=1)
        by_term = (of_terms**2 * np.diag(moments.left)[:-1]).reshape(-1, n_predictors).mean(axis=1)
        owners = self.basis.owners
        np.add.at(found, owners.members, by_term.repeat(owners.sizes))
        return found / self.dispersion + self.marginal_statistics()


def _class_roots(whitening: Floats, chunk: Floats, roots: Floats) -> Floats:
    return (roots @ (chunk @ whitening).reshape(len(chunk), roots.shape[1], -1)).reshape(
        len(chunk), -1
    )


def _glm_products(
    no_rows: GLMLoss, chunk: Floats, y: Floats, weights: Floats, eta: Floats, scores: Floats
) -> _Products:
    loss = replace(no_rows, y=y.T, weights=weights)
    return _Products(loss.information(chunk.T, eta.T), chunk.T @ scores)


def _term_products(n_lines: int, chunk: Floats, weights: Floats, scores: Floats) -> _Products:
    roots = np.sqrt(weights)[:, None]
    terms = chunk[:, n_lines:] * roots
    crossed = (terms * roots).T @ chunk[:, :n_lines]
    return _Products(np.hstack([crossed, terms.T @ terms]), chunk.T @ scores)
