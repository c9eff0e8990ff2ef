"""What the chosen straight lines leave of y, beside the ranks that might explain it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.typing import Floats, Ints, Mask
from ..._inputs.design import Design
from ..._inputs.sample import Sample
from ..._nonlinear.ranks import Ranks
from .candidates import Candidates
from .folds import Fold, keys_of_rows
from .ranking import Path
from .refits import Refits

# A longer table is sampled. A term too faint for so many rows is worth under 1% of the loss.
_MOST_ROWS = 5000


class Remainder(NamedTuple):
    """The residuals of a linear model, and which of the `Rows` it was fitted on and is judged by.

    ``columns`` are its design columns. ``model`` has a row for each of them and for the intercept,
    and ``residuals`` a row for each outcome. Both are multiplied by the roots of the weights.
    """

    is_train: Mask
    is_test: Mask
    columns: Ints
    model: Floats
    residuals: Floats


class Rows:
    """The rows on which terms are sought. Neither their order nor the columns' is the user's."""

    def __init__(
        self, sample: Sample, design: Design, candidates: Candidates, refits: Refits
    ) -> None:
        self._sample = sample
        self._forced = design.forced
        self._candidates = candidates
        self._refits = refits
        # The keys are hashes, so the first rows are as good as a random sample.
        self._rows = keys_of_rows(sample, design).order()[:_MOST_ROWS]
        self.roots = np.sqrt(refits.weights[self._rows] / refits.weights.mean())

        ranks = Ranks(replace(sample.take(self._rows), weights=None))
        # A covariate is kept anyway, but it may be a vertex's partner in a product.
        columns = np.r_[design.forced, candidates.design_columns]
        # Each of these has an entry, or a row, for each design column that varies.
        self.columns = columns[ranks.n_distinct[columns] > 1]
        self.n_distinct = ranks.n_distinct[self.columns]
        self.ranks = ranks.of(self.columns, slice(None)).astype(np.float32)
        self.vertices = design.encoding.owners(sample.X.shape[1])[self.columns]

    def remainder(self, fold: Fold, path: Path, vertices: Ints) -> Remainder:
        """Fit these vertices' straight lines on the training rows, as ``path`` was."""
        own = self._candidates.encoding.take(vertices).members
        residuals = self._refits.residuals(fold.train, path, own)[self._rows]
        columns = np.r_[self._forced, self._candidates.design_columns[own]]
        linear = self._sample.standardised.columns[columns][:, self._rows]
        return Remainder(
            is_train=np.isin(self._rows, fold.train),
            is_test=np.isin(self._rows, fold.test),
            columns=columns,
            model=np.vstack([np.ones(len(self._rows)), linear]) * self.roots,
            residuals=residuals.T * self.roots,
        )
