"""What the other stages may ask of a backend. They rely on nothing else about it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.diagnostic import Cause, Diagnostic
from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .._base.wording import warn_of
from .._base.work import Work
from .._inputs.response import Response
from .._inputs.sample import Sample
from .._loss.base import Loss
from ._robust.contrasts import RobustContrasts

# Operations per second that two ordinary cores sustain in this package's loops.
_SPEED = 3e10
# A wait of more seconds than this is announced: a rule of thumb.
_PATIENCE = 60


class Offers(NamedTuple):
    """What a backend declares about itself."""

    # The kind of response that it takes y for.
    response: type[Response]
    # Whether groups are "ignored", get "intercepts", hold "series", are "clusters" with any
    # dependence inside, or are "passed" to a model of the user's.
    groups: str = "ignored"
    # Whether it can be asked for p-values in several rounds.
    staged: bool = True
    # None if it has no measure of fit for the cover, "global" if one `Quadratic` serves every
    # submodel, and "local" if each needs its own.
    measure: str | None = None
    # Whether it is the user's own. It then needs no factorisation, and so may take more columns
    # than rows, and what it assumes is unknown.
    foreign: bool = False
    # The name of the test whose plain likelihood it has, if any, such as "poisson": a name, and not
    # a `Likelihood`. An engine that fits models of its own can then stand in for it.
    likelihood: str | None = None
    # Whether it reads X only in passes, and so makes no copy of a memory map or a Dask table.
    reads_chunks: bool = False
    # Whether its errors follow an autoregression within groups, which may be clusters too.
    autoregressive: bool = False

    @property
    def takes_terms(self) -> bool:
        """Whether curves and products can be sought for it, which needs its likelihood known."""
        return self.measure is not None


class Cost(NamedTuple):
    """Roughly how many operations a fit takes, and what would be faster."""

    operations: float
    faster: str


class Outcome(NamedTuple):
    """Tests of some sets. Both values are NaN where ``df`` is 0, and where a fit failed.

    ``exact`` is False where a p-value is only a lower bound. None means that all are exact.
    """

    statistics: Floats
    pvalues: Floats
    df: Ints
    exact: Mask | None = None

    def take(self, which: Ints | Mask) -> "Outcome":
        """Return some of the tests."""
        exact = None if self.exact is None else self.exact[which]
        return Outcome(self.statistics[which], self.pvalues[which], self.df[which], exact)


class Estimates(NamedTuple):
    """Some columns' coefficients, in their own units, and standard errors. NaN if unknown."""

    coefficients: Floats
    errors: Floats

    @classmethod
    def unknown(cls, count: int) -> "Estimates":
        """Return NaNs, to be overwritten where more is known."""
        return cls(np.full(count, np.nan), np.full(count, np.nan))


class Combined(NamedTuple):
    """Weighted sums of coefficients, their standard errors, and those errors' degrees of freedom.

    Each has a row for each linear predictor, and is NaN where unknown. Three classes or more have
    a predictor each, and these sum to 0.
    """

    values: Floats
    errors: Floats
    df: Floats

    @classmethod
    def unknown(cls, n_predictors: int, count: int) -> "Combined":
        """Return NaNs, to be overwritten where more is known."""
        return cls(*np.full((3, n_predictors, count), np.nan))


class Quadratic(NamedTuple):
    """A least-squares problem that ranks submodels as the backend's likelihood does.

    Column j spans the vectors ``columns[j]``. A submodel's deviance is the squared distance d
    from ``target`` to its span or, if the variance is unknown, ``n_rows * log(residual + d)``.
    A target may be a matrix of several responses. A column costs ``price`` beyond BIC's penalty.
    """

    columns: Floats
    target: Floats
    n_rows: float
    residual: float | None
    price: float = 0.0


class ScaledLoss(NamedTuple):
    """A model's loss, and what its coefficients are multiplied by to be in the units of y."""

    loss: Loss
    unit: float = 1.0


class WorkingRows(NamedTuple):
    """One occurrence of each row of a penalised working model, as independent rows of variance 1.

    ``basis`` is the design, as an array or a `Derived` table, in coordinates where the posterior
    covariance is the identity. With several predictors, a row holds one such row for each, side by
    side. ``coefficients`` has each design column's coefficients in those coordinates.
    """

    basis: Any
    residuals: Floats
    # What each row was weighted by.
    precisions: Floats
    coefficients: Floats
    # The excess that the model itself implies for each row.
    kurtosis: Floats | float = 0.0


class FitMeasure(Protocol):
    """The measure of fit by which a cover compares columns."""

    @property
    def is_own(self) -> bool:
        """Whether it comes from the model that gave the evidence."""

    @property
    def is_local(self) -> bool:
        """Whether `overall` loses accuracy away from the full model."""

    @property
    def overall(self) -> Quadratic | None:
        """The likelihood as a least-squares problem, exact at the full model."""

    def around(self, columns: Ints) -> Quadratic | None:
        """Return the problem that is exact at the model on these design columns."""


class Tester(Protocol):
    """A source of p-values for sets of design columns."""

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test sets of design columns. A p-value above ``threshold`` may be a lower bound."""

    def warn_of_failures(self, n_failed: int, n_tests: int) -> None:
        """Tell the user, if any tests failed, how many and why."""


class Backend(ABC):
    """A `Tester` that is a model with an intercept, and drops sets of its columns.

    The defaults here are those of a model of which nothing is known but its p-values. `BaseTest`
    adds what the built-in ones share. `UserBackend` adapts an object with two methods.
    """

    # The object that users see as ``test_``.
    public: Any

    @abstractmethod
    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response. It need not be fitted."""

    @abstractmethod
    def prepare(self, sample: Sample) -> Sample:
        """Return the sample with y, its kind and the weights as this backend reads them."""

    @abstractmethod
    def fit_sample(self, sample: Sample, geometry: Any) -> Any:
        """Fit the full model. ``geometry`` is None if the engine made no factorisation."""

    @abstractmethod
    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test sets of design columns. A p-value above ``threshold`` may be a lower bound."""

    def cost(self, sample: Sample, sets: SetList) -> Cost:
        """Estimate the work of fitting and testing. A fitted backend may know better."""
        return Cost(0, "")

    def loss(self, sample: Sample) -> ScaledLoss:
        """Return the loss of independent rows under the fitted model's distribution and link."""
        return ScaledLoss(sample.response.loss)

    def contrast_variances(self, sample: Sample, rows: WorkingRows) -> RobustContrasts | None:
        """Say how sure any contrast of these rows is, or None if their model is to be trusted."""
        return None

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats | None:
        """Return what each row adds to each column's score, if the model allows for dependence."""
        return None

    def diagnose(self, sample: Sample, found: SetList, cutoff: float) -> Diagnostic | None:
        """Say why these findings, strongest first, may be invalid on the fitted ``sample``."""
        return None

    def estimates(self, columns: Ints) -> Estimates:
        """Return these columns' coefficients and their standard errors."""
        return Estimates.unknown(len(columns))

    def combined(self, columns: Ints, weights: Floats) -> Combined:
        """Return a sum of these columns' coefficients for each row of ``weights``."""
        return Combined.unknown(1, len(weights))

    def quadratic(self, around: Ints | None = None) -> Quadratic | None:
        """Return the measure of fit: exact at the model on these design columns, or on all."""
        return None

    def warn_of_fit(self) -> None:
        """Tell the user if the fitted model will make a cover of few columns predict badly."""
        return None

    def warn_of_failures(self, n_failed: int, n_tests: int) -> None:
        """Tell the user, if any tests failed, how many and why."""
        return None


def warn_if_slow(cost: Cost) -> bool:
    """Warn if the work will take over a minute, and return whether it will."""
    seconds = cost.operations / _SPEED
    if seconds > _PATIENCE:
        warn_of(Diagnostic(Cause.SLOW_FIT, {"minutes": round(seconds / 60), "faster": cost.faster}))
    return seconds > _PATIENCE
