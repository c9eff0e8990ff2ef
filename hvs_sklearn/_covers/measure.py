"""The measure of fit by which the cover compares columns."""

import warnings
from functools import cached_property

from .._algebra.geometry import Geometry
from .._base.typing import Ints
from .._inputs.sample import Sample
from ..backends._choice import choose_backend
from ..backends._protocol import Backend, Quadratic


class FitMeasure:
    """The backend's likelihood or, if it offers none, that of the default test for this y."""

    def __init__(self, backend: Backend, sample: Sample, geometry: Geometry | None) -> None:
        self._backend, self._sample, self._geometry = backend, sample, geometry
        self.is_own = backend.offers(sample.y).measure is not None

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
                backend, sample = choose_backend("auto", sample)
                same = sample.weights is self._sample.weights
                backend.fit_sample(sample, self._geometry if same else sample.geometry())
            except ValueError:
                # No default test suits this response, so the cover has only the p-values.
                return None
        return backend

    @cached_property
    def overall(self) -> Quadratic | None:
        """The likelihood as a least-squares problem, exact at the full model."""
        return None if self._source is None else self._source.quadratic()

    @property
    def is_local(self) -> bool:
        """Whether `overall` loses accuracy away from the full model."""
        return self._source is not None and self._source.offers(self._sample.y).measure == "local"

    def around(self, columns: Ints) -> Quadratic | None:
        """Return the problem that is exact at the model on these design columns."""
        return None if self._source is None else self._source.quadratic(columns)
