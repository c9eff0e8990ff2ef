"""The kinds of response, and what each answers to the other stages.

A backend says which kind it takes y for. No stage needs to ask which one it has.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from .._base.numerics import TINY
from .._base.typing import Floats, Ints
from .._loss import glm
from .._loss.base import Loss
from .._loss.cox import CoxLoss
from .fields import Successes, Survival, read_successes, read_survival
from .vectors import Encoded, encode_labels, holds_classes

# Each column inflates Cox's likelihood ratios by about these amounts, over the events and over the
# rows at risk. They were fitted to simulated null tables, and benchmarks/few_rows.py checks them.
_COST_PER_EVENT = 1 / 3
_COST_PER_ROW = 1.2
# That rule has a pole where no rows are spare, so at least this share of them is taken to be.
_LEAST_SPARE = 0.1


class EffectiveSize(NamedTuple):
    """How many there are of whatever limits a test's power, and what they are called."""

    amount: float
    unit: str


class Facet(NamedTuple):
    """Something that y records of each row, and that no column should give away."""

    name: str
    values: np.ndarray
    # "quantity", "codes" of classes, or a "tally", which may closely follow a known total.
    form: str = "quantity"


@dataclass(frozen=True)
class Response:
    """The checked y, with each row's weight. The answers here are those for a number."""

    y: np.ndarray
    weights: Floats

    # What messages call this kind.
    description: ClassVar[str] = "numbers"
    # Whether y is on the scale of the linear predictor, so that an offset is simply subtracted.
    is_additive: ClassVar[bool] = False

    @property
    def test_name(self) -> str:
        """The value of ``test`` that names the plain model of this response."""
        return "gaussian"

    @property
    def n_predictors(self) -> int:
        """How many coefficients a column has."""
        return 1

    @property
    def n_responses(self) -> int:
        """How many things y records that each need a model of their own."""
        return 1

    @property
    def strata(self) -> Ints | None:
        """A code for each row, if folds should hold the same share of each code."""
        return None

    @property
    def effective_size(self) -> EffectiveSize:
        """The effective sample size of a test."""
        return EffectiveSize(float(self.weights.sum()), "rows")

    @property
    def facets(self) -> list[Facet]:
        """What y records. A user's backend may take a y of which nothing is known."""
        return [Facet("y", self.y)] if self.y.ndim == 1 and self.y.dtype.kind == "f" else []

    @property
    def targets(self) -> Floats:
        """Columns of numbers that a linear model can stand to fit in place of y."""
        return self.y.astype(float).reshape(len(self.y), -1)

    @cached_property
    def loss(self) -> Loss:
        """Minus the log-likelihood of the plain model of this response."""
        return glm.SquaredError(self.targets.T, self.weights)

    def least_dispersion(self, n_columns: int) -> float:
        """Return the least that scores vary, over what the loss expects, with so many columns."""
        return 0.0

    @property
    def repeats(self) -> Floats:
        """How often each row was seen. A fractional weight is no frequency, and counts once."""
        return np.ones(len(self.y)) if np.any(self.weights % 1) else self.weights


class Numbers(Response):
    """A quantity."""

    is_additive = True


class Counts(Response):
    """Counts, or other amounts whose spread grows with their mean."""

    description = "counts"

    @property
    def test_name(self) -> str:
        return "poisson"

    @property
    def targets(self) -> Floats:
        counts = super().targets
        if counts.min() < 0:
            # The backend refuses these with a clear message, when its turn comes.
            return counts
        return np.log1p(counts / np.average(counts, weights=self.weights, axis=0))

    @cached_property
    def loss(self) -> Loss:
        # Amounts have a mean of 1 here, so that their units do not decide what a ridge does.
        counts = self.y.astype(float)
        return glm.PoissonLoss(counts[None] / counts.mean(), self.weights)


class Classes(Response):
    """Two or more unordered classes."""

    description = "classes"

    @cached_property
    def classes(self) -> Encoded:
        """The labels, and each row's code."""
        return encode_labels(self.y)

    @property
    def test_name(self) -> str:
        return "binomial" if self.n_predictors == 1 else "multinomial"

    @property
    def n_predictors(self) -> int:
        return len(self.classes.labels) - 1

    @property
    def strata(self) -> Ints:
        return self.classes.codes

    @property
    def effective_size(self) -> EffectiveSize:
        counts = np.bincount(self.classes.codes, self.repeats)
        return EffectiveSize(float(counts.sum() - counts.max()), "rows outside the commonest class")

    @property
    def facets(self) -> list[Facet]:
        return [Facet("y", self.classes.codes, "codes")]

    @property
    def targets(self) -> Floats:
        return self._indicators if self.n_predictors > 1 else self._indicators[:, 1:].copy()

    @cached_property
    def loss(self) -> Loss:
        kind = glm.MultinomialLoss if self.n_predictors > 1 else glm.LogisticLoss
        return kind(np.ascontiguousarray(self._indicators.T[1:]), self.weights)

    def least_dispersion(self, n_columns: int) -> float:
        return 1.0

    @property
    def _indicators(self) -> Floats:
        return np.eye(len(self.classes.labels))[self.classes.codes]


class Trials(Response):
    """Successes and failures, or proportions."""

    description = "trials or proportions"

    @cached_property
    def successes(self) -> Successes:
        """Each row's share of successes, and any trials."""
        return read_successes(self.y)

    @property
    def test_name(self) -> str:
        return "binomial"

    @property
    def facets(self) -> list[Facet]:
        shares, trials = self.successes
        totals = self.weights if trials is None else trials
        return [
            Facet("y's share of successes", shares),
            Facet("y's successes", shares * totals, "tally"),
            Facet("y's failures", (1 - shares) * totals, "tally"),
        ]

    @property
    def targets(self) -> Floats:
        return self.successes.shares[:, None]

    @cached_property
    def loss(self) -> Loss:
        shares, trials = self.successes
        weights = self.weights if trials is None else self.weights * trials
        return glm.LogisticLoss(shares[None], weights)

    def least_dispersion(self, n_columns: int) -> float:
        # Without their trials, nothing is known of how much proportions vary.
        return 0.0 if self.successes.trials is None else 1.0


class CensoredTimes(Response):
    """Times to an event that was not always seen."""

    description = "censored times"

    @cached_property
    def survival(self) -> Survival:
        """Each row's event and time."""
        return read_survival(self.y)

    @property
    def test_name(self) -> str:
        return "cox"

    @property
    def effective_size(self) -> EffectiveSize:
        return EffectiveSize(float(self.survival.event @ self.repeats), "events")

    @property
    def facets(self) -> list[Facet]:
        return [
            Facet("y's time", self.survival.time),
            Facet("y's event", encode_labels(self.survival.event).codes, "codes"),
        ]

    @property
    def targets(self) -> Floats:
        # The event, less the Nelson-Aalen hazard up to its time: the Cox score with no columns.
        hazards = np.cumsum(self.hazards())[self.time_ranks]
        return (self.survival.event - hazards)[:, None]

    @cached_property
    def equivalent_rows(self) -> float:
        """The rows of a linear model whose likelihood ratios its columns inflate as much.

        Times lose more to each column than numbers do, above all when few of them are censored.
        """
        event = self.survival.event
        at_risk = self._at_risk(self.weights)[self.time_ranks]
        # Half of the rows are at risk at the average event, unless many are censored early.
        mean_at_risk = np.average(at_risk, weights=self.weights * event)
        n_rows = min(2 * mean_at_risk, at_risk[event].max())
        return float(1 / (_COST_PER_EVENT / self.effective_size.amount + _COST_PER_ROW / n_rows))

    def least_dispersion(self, n_columns: int) -> float:
        # A crowded fit inflates the scores of further columns, and its residuals do not show it.
        return 1 / max(1 - n_columns / self.equivalent_rows, _LEAST_SPARE)

    @cached_property
    def loss(self) -> Loss:
        return CoxLoss(1.0 * self.survival.event[None], self.weights, self.survival.time)

    @cached_property
    def time_ranks(self) -> Ints:
        """The place of each row's time among the distinct times."""
        return encode_labels(self.survival.time).codes

    def hazards(self, risks: Floats | float = 1.0) -> Floats:
        """Return Breslow's baseline hazard at each distinct time, given the relative risks."""
        events = np.bincount(self.time_ranks, self.weights * self.survival.event)
        return events / np.maximum(self._at_risk(self.weights * risks), TINY)

    def _at_risk(self, risks: Floats) -> Floats:
        """Add up, for each distinct time, the risks of the rows that last until then."""
        return np.cumsum(np.bincount(self.time_ranks, risks)[::-1], dtype=float)[::-1]


class SeveralResponses(Response):
    """Columns of numbers or of 0/1 labels, of which a column of X may matter for any."""

    description = "several responses"

    @property
    def n_responses(self) -> int:
        return self.y.shape[1]

    @property
    def facets(self) -> list[Facet]:
        return [
            facet._replace(name="a column of y")
            for y in self.y.T
            for facet in apparent_kind(y)(y, self.weights).facets
        ]

    @property
    def targets(self) -> Floats:
        # On one scale, so that no response's units decide anything.
        return (self.y - self.y.min(axis=0)) / np.ptp(self.y, axis=0).clip(min=TINY)


def apparent_kind(y: np.ndarray) -> type[Response]:
    """Say what kind of response y is when no model says so."""
    if y.dtype.names:
        return CensoredTimes
    return Classes if holds_classes(y) else Numbers


def binomial_kind(y: np.ndarray) -> type[Response]:
    """Say what kind of response y is to a binomial model."""
    return Classes if holds_classes(y) else Trials
