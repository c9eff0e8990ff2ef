"""The measure of fit by which the cover compares columns."""

import warnings
from functools import cached_property
from typing import Any

from ._geometry import Geometry
from ._sample import Sample
from ._testing import choose_backend, is_built_in
from ._typing import Ints
from .backends._base import Backend, Quadratic
from .backends._ratio import RatioTest
from .backends._statsmodels import StatsmodelsTest


class FitMeasure:
    """The backend's likelihood or, if it offers none, that of the default test for this y."""

    def __init__(self, backend: Any, sample: Sample, geometry: Geometry | None) -> None:
        self._backend, self._sample, self._geometry = backend, sample, geometry

    @property
    def is_own(self) -> bool:
        """Whether the measure is the backend's own likelihood."""
        return is_built_in(self._backend) and not isinstance(self._backend, StatsmodelsTest)

    @cached_property
    def _source(self) -> Backend | None:
        if self.is_own:
            return self._backend
        if self._geometry is None:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sample = Sample(self._sample.X, self._sample.y, None, self._sample.weights, None)
            try:
                return choose_backend("auto", sample.y)._fit_sample(sample, self._geometry)
            except ValueError:
                # No default test suits this response, so the cover has only the p-values.
                return None

    @cached_property
    def overall(self) -> Quadratic | None:
        """The likelihood as a least-squares problem, exact at the full model."""
        return None if self._source is None else self._source._quadratic()

    @property
    def is_local(self) -> bool:
        """Whether `overall` loses accuracy away from the full model."""
        return isinstance(self._source, RatioTest)

    def around(self, columns: Ints) -> Quadratic | None:
        """Return the problem that is exact at the model on these design columns."""
        assert isinstance(self._source, RatioTest)
        return self._source._quadratic_around(columns)
