"""What the chosen straight lines leave of y, beside the ranks that might explain it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.typing import Floats, Ints, Mask
from ..._inputs.design import Design
from ..._inputs.sample import Sample
from ..._nonlinear.ranks import Ranks
from .folds import Fold
from .refits import Refits

# A longer table is sampled. An effect too faint for these rows is worth about 1% of the loss.
_MOST_ROWS = 5000
# Sums that agree to so many places are equal but for rounding.
_DECIMALS = 6


class Lines(NamedTuple):
    """A linear model's design columns, and its residuals on training and test rows alike."""

    columns: Ints
    residuals: Floats


class Trial(NamedTuple):
    """Which rows a model may learn from, which judge it, and the lines that it has to beat."""

    is_train: Mask
    is_test: Mask
    lines: Lines


class Remainder:
    """Rows and columns in an order that follows from their contents, and not from the user's.

    ``fit_lines`` fits the chosen lines on a fold's training rows, given its position, or on all the
    rows, given None. ``row_order`` lists the sample's rows as if at random.
    """

    def __init__(
        self,
        sample: Sample,
        design: Design,
        folds: list[Fold],
        row_order: Ints,
        refits: Refits,
        fit_lines: Callable[[int | None], Lines],
    ) -> None:
        self._sample = sample
        self._forced = design.forced
        self._folds = folds
        self._rows = row_order[:_MOST_ROWS]
        self._fit_lines = fit_lines
        self._trials: dict[int | None, Trial] = {}
        self.n_folds = len(folds)
        self.outcomes = refits.outcomes[self._rows]
        self.weights = refits.weights[self._rows] / refits.weights.mean()

        ranker = Ranks(replace(sample.take(self._rows), weights=None))
        columns = np.r_[design.encoding.members, design.forced]
        columns = columns[ranker.n_distinct[columns] > 1]
        ranks = ranker.of(columns, slice(None))
        # A column is known, whatever its place and its sign, by its trend down the ordered rows.
        trends = (ranks @ np.sqrt(np.arange(len(self._rows)))).round(_DECIMALS)
        order = np.argsort(np.abs(trends), kind="stable")
        # These have an entry, or a row, for each column. Single precision is enough for ranks.
        self.ranks = ranks.astype(np.float32)[order]
        self.ranks[trends[order] < 0] *= -1
        self.design_columns = columns[order]
        self.n_distinct = ranker.n_distinct[self.design_columns]
        self.vertices = design.encoding.owners(sample.X.shape[1])[self.design_columns]

    def trial(self, fold: int | None) -> Trial:
        """Return the fold at this position or, for None, all the rows with none to judge."""
        if fold not in self._trials:
            everything = Fold(train=self._rows, test=self._rows[:0])
            train, test = everything if fold is None else self._folds[fold]
            columns, residuals = self._fit_lines(fold)
            self._trials[fold] = Trial(
                is_train=np.isin(self._rows, train),
                is_test=np.isin(self._rows, test),
                lines=Lines(np.r_[self._forced, columns], residuals[self._rows]),
            )
        return self._trials[fold]

    def standardised(self, design_columns: Ints) -> Floats:
        """Return some of the columns themselves, with a row for each."""
        return self._sample.standardised.columns[design_columns][:, self._rows]
