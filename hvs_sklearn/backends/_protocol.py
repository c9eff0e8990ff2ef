"""What the other stages may ask of a backend. They rely on nothing else about it."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.setlist import SetList
from .._base.typing import Floats, Ints, Mask
from .._base.work import Work
from .._inputs.sample import Sample


class Offers(NamedTuple):
    """What a backend declares about itself.

    ``response`` is how it reads y: as "numbers", "counts", "classes", "proportions" or "survival".
    ``groups`` are "ignored", get "intercepts", hold "series", are "clusters" with any dependence
    inside, or are "passed" to a model of the user's. ``staged`` says that it can be asked for
    p-values in several rounds. ``measure`` is None if it has no measure of fit for the cover,
    "global" if one `Quadratic` serves every submodel, and "local" if each needs its own.
    ``foreign`` says that it is the user's own: it needs no factorisation, and so may take more
    columns than rows, and what it assumes is unknown. ``costly`` says that a set takes so long
    that many rounds pay. ``double`` names the likelihood under which double selection can stand in
    for it, if there is one.
    """

    response: str
    groups: str = "ignored"
    staged: bool = True
    measure: str | None = None
    foreign: bool = False
    costly: bool = False
    double: str | None = None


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


class Backend(Protocol):
    """A model with an intercept, and tests for dropping sets of its columns.

    `BaseTest` supplies most of this. `UserBackend` supplies it for an object with two methods.
    """

    @property
    def public(self) -> Any:
        """The object that users see as ``test_``."""

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response. It need not be fitted."""

    def prepare(self, sample: Sample) -> Sample:
        """Return the sample with y and the weights as this backend reads them."""

    def fit_sample(self, sample: Sample, geometry: Any) -> Any:
        """Fit the full model. ``geometry`` is None only if the backend is ``foreign``."""

    def cost(self, sample: Sample, sets: SetList) -> Cost:
        """Estimate the work of fitting and testing. A fitted backend may know better."""

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Test sets of design columns. A p-value above ``threshold`` may be a lower bound."""

    def warn_of_failures(self, n_failed: int, n_tests: int) -> None:
        """Tell the user, if any tests failed, how many and why."""

    def row_scores(self, sample: Sample, columns: Ints, rows: Ints) -> Floats | None:
        """Return what each row adds to each column's score. The model has them uncorrelated."""

    def doubt(self, sample: Sample, found: SetList, cutoff: float) -> str | None:
        """Say why these findings, strongest first, may be invalid, and what to do instead."""

    def estimates(self, columns: Ints) -> Floats:
        """Return a row of these columns' coefficients, and one of their standard errors."""

    def warn_of_fit(self) -> None:
        """Tell the user if the fitted model will make a cover of few columns predict badly."""

    def quadratic(self, around: Ints | None = None) -> Quadratic | None:
        """Return the measure of fit: exact at the model on these design columns, or on all."""
