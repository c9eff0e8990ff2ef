"""The last check: how much of a set's evidence is left once the other columns may bend freely.

The backend tests a set given the chosen terms. Two things can mislead it. The set's lines or terms
may have taken the place of a *rival* term of other columns. And the chosen terms may leave some of
the other columns' effect in the residuals. So the working model tests the set twice: as the backend
did, and with the other columns' rivals, tails, steps and surface as further controls. The ratio of
the two statistics is the factor by which the backend's is discounted.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._algebra.geometry import Geometry
from .._algebra.linalg import squared_norms
from .._algebra.restrictions import Restrictions, restrictions
from .._base.numerics import TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .forward import gains, gains_given_the_rest, select_forward
from .moments import NEGLIGIBLE_VARIANCE, Controlled, Moments
from .rivals import NO_RIVAL, line_rivals
from .search import Search, strengths
from .steps import step_terms
from .surface import (
    PLAIN_EVIDENCE,
    lay_surface,
    shows_a_sign,
    smooth_surface,
    strongest_columns,
    surface_sizes,
)
from .tails import tail_terms
from .terms import Terms
from .working import Working

# Rivals may add this many directions to a set's controls.
_RIVAL_ROOM = 40
# There is at most one step for this many rows, and so many in all.
_ROWS_PER_STEP = 10
_MOST_STEPS = 150
# A column that borrows a strength keeps this share of its own, so that position settles no tie.
_OWN_SHARE = 0.01


class Controls(NamedTuple):
    """Some terms, and the ridge on each of their features."""

    terms: Ints
    ridges: Floats


@dataclass(frozen=True)
class Check:
    """The terms of ``moments`` are the candidates, and then the tails, steps and surface."""

    moments: Moments
    # The p-value at which each candidate enters, and the candidates that the backend holds.
    levels: Floats
    chosen: Ints
    # The statistic of each of those, given the others.
    chosen_gains: Floats
    # The ridge on each of the later terms.
    ridges: Floats

    @property
    def n_candidates(self) -> int:
        """How many terms come before the tails, steps and surface."""
        return len(self.levels)

    def line_rivals(self, geometry: Geometry, sets: SetList) -> Ints:
        """Return the candidate that could take the place of each set's lines, or `NO_RIVAL`."""
        candidates = self._candidates
        hypotheses = restrictions(geometry, sets, chains=False)
        barred = candidates.terms.touching(sets)
        return line_rivals(candidates, self.levels, self.chosen, hypotheses, barred)

    @property
    def _candidates(self) -> Moments:
        return self.moments.take(np.arange(self.n_candidates)) if len(self.ridges) else self.moments

    def relevant(self, touched: Mask) -> Mask:
        """Clear the marks that make no difference to the controls, given a row for each set."""
        seeks_rivals = touched[:, self.chosen].any(axis=1)
        touched = touched.copy()
        touched[~seeks_rivals, : self.n_candidates] = False
        return touched

    def plain_controls(self, touched: Mask) -> Controls:
        """Return the backend's controls for a set that touches these terms."""
        terms = self.chosen[~touched[self.chosen]]
        return Controls(terms, np.zeros(len(self.moments.features_of(terms))))

    def full_controls(self, touched: Mask, line_rival: int) -> Controls:
        """Return those controls, with any rivals and the later terms that it does not touch."""
        n_candidates = self.n_candidates
        terms = self.plain_controls(touched).terms
        if len(terms) < len(self.chosen):
            allowed = np.flatnonzero(~touched[:n_candidates])
            terms = select_forward(self._candidates, terms, allowed, self.levels, _RIVAL_ROOM)
        if line_rival != NO_RIVAL and line_rival not in terms:
            terms = np.append(terms, line_rival)
        later = np.flatnonzero(~touched[n_candidates:])
        unpenalised = np.zeros(len(self.moments.features_of(terms)))
        return Controls(np.r_[terms, n_candidates + later], np.r_[unpenalised, self.ridges[later]])

    def term_factors(self, own: Ints, full: Controls) -> Floats:
        """Return the factor for each of a set's own terms, given by position among the chosen."""
        moments = self.moments
        plain = self.chosen_gains[own]
        mine = moments.take(self.chosen[own])
        variables = np.r_[moments.features_of(self.chosen[own]), moments.targets]
        explained = self._controlled(full, variables).explained
        left = mine.left - explained.T @ explained
        return _ratios(gains(mine, left, np.arange(len(own))).statistics, plain)

    def line_factors(
        self, hypotheses: list[Restrictions], n_sets: int, plain: Controls, full: Controls
    ) -> Floats:
        """Return the factor for each set's linear columns."""
        return _ratios(
            self._line_statistics(hypotheses, n_sets, full),
            self._line_statistics(hypotheses, n_sets, plain),
        )

    def _line_statistics(
        self, hypotheses: list[Restrictions], n_sets: int, controls: Controls
    ) -> Floats:
        """Return each set's Wald statistic, given the other linear columns and these controls."""
        moments = self.moments
        controlled = self._controlled(controls, moments.targets)
        statistics = np.zeros(n_sets)
        for batch in (part for whole in hypotheses for part in whole.in_batches(len(moments.left))):
            steps = squared_norms(moments.along_sets(batch, controlled))
            totals = np.cumsum(steps, axis=1)
            rows = 0 if batch.shares_columns else np.arange(len(totals))
            statistics[batch.positions] = totals[rows, batch.df - 1]
        return statistics

    def _controlled(self, controls: Controls, variables: Ints) -> Controlled:
        features = self.moments.features_of(controls.terms)
        return self.moments.controlled(features, variables, controls.ridges)


def _ratios(checked: Floats, plain: Floats) -> Floats:
    """A check can only lower a statistic."""
    return np.minimum(checked / np.maximum(plain, TINY), 1)


def prepare_check(working: Working, search: Search) -> Check:
    """Add tails, steps and a surface to the candidates, if the data show any."""
    moments = search.moments
    column_strengths = strengths(search)
    columns = strongest_columns(column_strengths)
    chosen_gains = gains_given_the_rest(moments, search.chosen).statistics
    bare = Check(moments, search.levels, search.chosen, chosen_gains, ridges=np.empty(0))
    rivals = bare.line_rivals(working.geometry, SetList.from_sets(columns[:, None]))
    rivalled = columns[rivals != NO_RIVAL]
    rivals = rivals[rivals != NO_RIVAL]
    if len(rivals) == 0 and not shows_a_sign(search, columns):
        return bare
    # A rival's columns may be the true ones, so they count as strong as the column that it rivals.
    owners = moments.terms.owners.take(rivals)
    borrowed = column_strengths[rivalled].repeat(owners.sizes)
    own = column_strengths[owners.members]
    np.maximum.at(column_strengths, owners.members, borrowed + _OWN_SHARE * (own - borrowed))
    columns = strongest_columns(column_strengths)
    n_rows = working.sample.response.effective_size.amount
    fixed = tail_terms(moments.terms.take(np.r_[np.unique(rivals), search.chosen]), columns)
    fixed += step_terms(working, columns, int(min(n_rows // _ROWS_PER_STEP, _MOST_STEPS)))
    n_terms = len(search.levels) + len(fixed)
    for n_features in surface_sizes(n_rows):
        surface = lay_surface(columns, column_strengths, n_features)
        moments = working.moments(Terms([*search.moments.terms.terms, *fixed, *surface.terms]))
        smoothing = smooth_surface(moments, n_terms + np.arange(len(surface.terms)), surface.costs)
        if smoothing is None or smoothing.evidence < PLAIN_EVIDENCE:
            break

    # A power of an outlier is so large that its rounding needs a ridge of its own.
    features = moments.features_of(np.arange(len(search.levels), n_terms))
    lengths = moments.left[features, features] + squared_norms(moments.along[:, features].T)
    ridges = NEGLIGIBLE_VARIANCE * lengths
    if smoothing is None:
        return replace(bare, moments=moments.take(np.arange(n_terms)), ridges=ridges)
    return replace(bare, moments=moments, ridges=np.r_[ridges, smoothing.ridges])
