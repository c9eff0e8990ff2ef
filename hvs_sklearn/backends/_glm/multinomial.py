"""Likelihood ratio tests in multinomial logistic regression."""

import numpy as np

from ..._base.typing import Floats
from ..._inputs.response import Classes
from ..._inputs.sample import Sample
from ..._inputs.vectors import encode_labels
from .._protocol import Offers
from .base import Observed, RatioTest
from .likelihoods import Likelihood, Multinomial

# The information matrix of this many coefficients takes 800 MB.
_MAX_PARAMETERS = 10_000


class MultinomialTest(RatioTest):
    """Likelihood ratio tests for unordered classes. This is ``test="multinomial"``.

    A column is tested on its coefficients for all classes together, so the names
    and order of the classes do not matter. Under separation it uses Firth's
    penalty, and warns if that touches many rows. It takes no ``offset``.

    Parameters
    ----------
    correction : bool, default=True
        Correct the statistics for many columns, as `GLMTest` does.
    cov_type : {"nonrobust", "cluster"}, default="nonrobust"
        ``"cluster"`` allows any dependence within ``groups``, and sampling
        weights. It takes the place of the correction.

    Attributes
    ----------
    classes_ : ndarray
        The distinct labels.
    dispersion_ : float
        What the statistics are divided by.
    separated_ : bool
        Whether Firth's penalty was needed.
    n_features_in_ : int
        Number of columns.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from hvs_sklearn.backends import MultinomialTest
    >>> X, y = load_iris(return_X_y=True)
    >>> bool(MultinomialTest().fit(X[:, :1], y).pvalues([(0,)])[0] < 1e-10)
    True
    """

    def __init__(self, correction: bool = True, cov_type: str = "nonrobust") -> None:
        self.correction = correction
        self.cov_type = cov_type

    def offers(self, y: np.ndarray) -> Offers:
        """Declare what this backend does with such a response."""
        return self._offers(Classes, "multinomial")

    def _response(self, sample: Sample) -> Observed:
        indicators, self.classes_ = class_indicators(sample)
        if len(indicators) * (sample.X.shape[1] + 1) > _MAX_PARAMETERS:
            raise ValueError(
                f"y has {len(self.classes_)} classes, too many for {sample.X.shape[1]} columns: "
                f'the model may have {_MAX_PARAMETERS:,} coefficients. Use screening="double", or '
                "merge the rare classes."
            )
        return Observed(indicators, trials=None, dispersed=False)

    def _likelihood(self) -> Likelihood:
        return Multinomial()


def class_indicators(sample: Sample) -> tuple[Floats, np.ndarray]:
    """Return an indicator for each class but the first, and the classes."""
    if sample.offset is not None:
        raise ValueError(
            "MultinomialTest cannot honour an offset, as it has a linear predictor for each "
            "class. Add it as a column and name that in always_include."
        )
    codes, classes = encode_labels(sample.y)
    if len(classes) > max(sample.frequencies.sum() / 2, 2):
        raise ValueError(
            f"y has {len(classes)} classes, too many for {sample.frequencies.sum():g} rows. If it "
            'is a quantity, convert it to numbers and use test="auto"; otherwise merge the rare '
            "classes."
        )
    return (codes == np.arange(1, len(classes))[:, None]).astype(float), classes
