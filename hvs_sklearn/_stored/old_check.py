"""The check by which formats 3 and 4 discounted a set's evidence, given other columns' curves.

Their fits left some p-values and all effects to be worked out when asked, and those depend on it.
A set is tested twice in a least-squares working model: given the chosen terms, and with rival terms
and a penalised surface as further controls. The ratio of the two statistics is the discount.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._additive.basis import overlap
from .._algebra.geometry import Geometry
from .._algebra.linalg import invert_upper, squared_norms
from .._algebra.restrictions import Restrictions, restrictions
from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask

NO_RIVAL = -1
# These numbers are those of the releases that wrote the formats.
# A ridge of this share of the information keeps copies of a feature from making a matrix singular.
_NEGLIGIBLE = 1e-8
# A direction counts if this many rows' worth of it is new.
_NEW_ROWS = 3
# Rivals may add this many directions to a set's controls.
_RIVAL_ROOM = 40
# A rival explains this share of what a set's lines do, and passes so many times its own level.
_RIVALRY = 0.7
_LENIENCY = 3


class _Controlled(NamedTuple):
    """Some ``features`` as controls, what makes them orthonormal, and what they have explained."""

    features: Ints
    whitening: Floats
    explained: Floats


@dataclass(frozen=True)
class OldCheck:
    """The cross-products of the terms' features and then the targets, which are the variables.

    The terms are the candidates, each with one of the ``levels``, and then the surface's, each with
    one of the ``ridges``. The backend holds the ``chosen`` candidates.
    """

    geometry: Geometry
    # The design columns of each term, and the numbers of its features.
    owners: SetList
    features: SetList
    # In an orthonormal basis of the lines: each design column's coefficient, and each variable.
    slopes: Floats
    along: Floats
    # The cross-products of what the lines leave of the variables.
    left: Floats
    information: float
    n_rows: float
    levels: Floats
    ridges: Floats
    chosen: Ints
    # The statistic of each chosen term, given the others.
    chosen_gains: Floats

    @property
    def _targets(self) -> Ints:
        return np.arange(len(self.features.members), len(self.left))

    def touching(self, sets: SetList) -> Mask:
        """Mark, for each set, the terms that it touches, if that matters to its controls."""
        touched = overlap(sets, self.owners)
        touched[~touched[:, self.chosen].any(axis=1), : len(self.levels)] = False
        return touched

    def controls(self, touched: Mask, rival: int) -> Ints:
        """Return the chosen terms, rivals and surface that are left to a set with these marks."""
        n_candidates = len(self.levels)
        terms = self.chosen[~touched[self.chosen]]
        if len(terms) < len(self.chosen):
            terms = self._select_forward(terms, np.flatnonzero(~touched[:n_candidates]))
        if rival != NO_RIVAL and rival not in terms:
            terms = np.append(terms, rival)
        return np.r_[terms, n_candidates + np.flatnonzero(~touched[n_candidates:])]

    def term_discounts(self, own: Ints, controls: Ints) -> Floats:
        """Return the discount of each of a set's own terms, given by position among the chosen."""
        statistics, _ = self._gains(self.chosen[own], controls)
        return np.minimum(statistics / np.maximum(self.chosen_gains[own], TINY), 1)

    def line_discounts(self, sets: SetList, plain: Ints, controls: Ints) -> Floats:
        """Return the discount of each set's lines, from the ``plain`` controls to these."""
        before = np.maximum(self._line_statistics(sets, plain), TINY)
        return np.minimum(self._line_statistics(sets, controls) / before, 1)

    def rivals(self, sets: SetList) -> Ints:
        """Return the candidate that could take the place of each set's lines, or `NO_RIVAL`."""
        rivals = np.full(len(sets), NO_RIVAL)
        features = self.features.take(np.arange(len(self.levels)))
        if len(features) == 0 or len(sets) == 0:
            return rivals
        own = features.members
        starts = features.offsets[:-1]
        df = features.sizes * len(self._targets)
        needed = special.chdtri(df, _LENIENCY * self.levels)
        barred = overlap(sets, self.owners)[:, : len(features)]
        barred[:, self.chosen] = True

        # Each candidate's features are made orthonormal among themselves, given the chosen terms.
        controlled = self._controlled(self.chosen)
        left = self.left[own] - controlled.explained[:, own].T @ controlled.explained
        term_of = features.owners(len(own))
        blocks = left[:, own] * (term_of[:, None] == term_of)
        blocks += _NEGLIGIBLE * self.information * np.eye(len(own))
        whitening = invert_upper(np.linalg.cholesky(blocks).T)
        alone = whitening.T @ left[:, self._targets]
        for batch in self._batches(sets, chains=False):
            along = self._along_sets(batch, controlled, np.r_[own, self._targets])
            directions = np.linalg.svd(along[:, :, len(own) :], full_matrices=False)[0]
            along = np.einsum("sd,sdv->sv", directions[:, :, 0], along)
            estimates = along[:, len(own) :]
            overlaps = along[:, own] @ whitening
            # Without the set, a term also takes up what it overlaps of the set's estimate. Its Gram
            # matrix gains that overlap too, which Sherman and Morrison's formula takes out again.
            scores = alone + overlaps[:, :, None] * estimates[:, None]
            lengths = 1 + np.add.reduceat(overlaps**2, starts, axis=1)
            crossed = np.add.reduceat(overlaps[:, :, None] * scores, starts, axis=1)
            gains = np.add.reduceat(squared_norms(scores), starts, axis=1)
            gains -= squared_norms(crossed) / lengths
            is_rival = (gains > needed) & ~barred[batch.positions]
            is_rival &= gains - df > _RIVALRY * squared_norms(estimates)[:, None]
            best = np.where(is_rival, gains - needed, 0).argmax(axis=1)
            rivals[batch.positions] = np.where(is_rival.any(axis=1), best, NO_RIVAL)
        return rivals

    def _controlled(self, terms: Ints) -> _Controlled:
        own = self.features.take(terms)
        ridges = np.r_[np.zeros(len(self.levels)), self.ridges][terms].repeat(own.sizes)
        block = self.left[np.ix_(own.members, own.members)]
        block[np.diag_indices_from(block)] += ridges + _NEGLIGIBLE * self.information
        whitening = invert_upper(np.linalg.cholesky(block).T).T
        return _Controlled(own.members, whitening, whitening @ self.left[own.members])

    def _gains(self, terms: Ints, controls: Ints) -> tuple[Floats, Ints]:
        """Return each term's chi-squared statistic, and how many of its directions are new."""
        explained = self._controlled(controls).explained
        statistics = np.zeros(len(terms))
        ranks = np.zeros(len(terms), dtype=int)
        for positions, own in self.features.take(terms).by_size():
            variables = np.hstack([own, np.tile(self._targets, (len(own), 1))])
            left = self.left[own[:, :, None], variables[:, None]]
            left -= np.einsum("cma,cmb->mab", explained[:, own], explained[:, variables])
            variances, axes = np.linalg.eigh(left[:, :, : own.shape[1]])
            is_new = variances > _NEW_ROWS * self.information / self.n_rows
            squares = squared_norms(axes.transpose(0, 2, 1) @ left[:, :, own.shape[1] :])
            statistics[positions] = np.sum(squares / np.where(is_new, variances, np.inf), axis=1)
            ranks[positions] = is_new.sum(axis=1)
        return statistics, ranks

    def _select_forward(self, terms: Ints, allowed: Ints) -> Ints:
        """Add the allowed candidate that most clearly passes its level, again and again."""
        room = _RIVAL_ROOM
        while len(candidates := np.setdiff1d(allowed, terms)):
            statistics, ranks = self._gains(candidates, terms)
            df = np.maximum(ranks, 1) * len(self._targets)
            margins = statistics - special.chdtri(df, self.levels[candidates])
            margins[(ranks > room) | (ranks == 0)] = 0
            best = margins.argmax()
            if margins[best] <= 0:
                break
            terms = np.append(terms, candidates[best])
            room -= ranks[best]
        return terms

    def _line_statistics(self, sets: SetList, controls: Ints) -> Floats:
        """Return each set's Wald statistic, given the other lines and these terms."""
        controlled = self._controlled(controls)
        statistics = np.zeros(len(sets))
        for batch in self._batches(sets, chains=True):
            steps = squared_norms(self._along_sets(batch, controlled, self._targets))
            rows = 0 if batch.shares_columns else np.arange(len(steps))
            statistics[batch.positions] = np.cumsum(steps, axis=1)[rows, batch.df - 1]
        return statistics

    def _batches(self, sets: SetList, chains: bool) -> list[Restrictions]:
        wholes = restrictions(self.geometry, sets, chains)
        return [part for whole in wholes for part in whole.in_batches(len(self.left))]

    def _along_sets(self, batch: Restrictions, controlled: _Controlled, variables: Ints) -> Floats:
        """Return these variables' coordinates along each set's contrasts, given the controls."""
        contrasts = np.linalg.qr(batch.directions(self.slopes).transpose(0, 2, 1)).Q
        along = contrasts.transpose(0, 2, 1) @ self.along
        # The controls take some of a set's estimate, and add to its covariance.
        overlaps = along[:, :, controlled.features] @ controlled.whitening.T
        estimates = along[:, :, variables] - overlaps @ controlled.explained[:, variables]
        covariances = np.eye(along.shape[1]) + overlaps @ overlaps.transpose(0, 2, 1)
        return np.linalg.solve(np.linalg.cholesky(covariances), estimates)
