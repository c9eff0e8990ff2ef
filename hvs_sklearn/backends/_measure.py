"""A measure of fit for any backend, even one that offers none."""

import warnings
from functools import cached_property

from .._algebra.geometry import Geometry
from .._base.typing import Ints
from .._inputs.sample import Sample
from ._choice import choose_backend
from ._protocol import Backend, Quadratic


class BackendMeasure:
    """The `FitMeasure` of a backend's likelihood or, if it has none, of the default test's."""

    def __init__(self, backend: Backend, sample: Sample, geometry: Geometry | None) -> None:
        self._backend = backend
        self._sample = sample
        self._geometry = geometry
        self.is_own = backend.offers(sample.y).measure is not None

    @cached_property
    def _source(self) -> Backend | None:
        if self.is_own:
            return self._backend
        if self._geometry is None:
            return None
        given = self._sample
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sample = Sample(given.X, given.y, groups=None, weights=given.weights, offset=None)
            try:
                backend, sample = choose_backend("auto", sample)
                same_weights = sample.weights is given.weights
                backend.fit_sample(sample, self._geometry if same_weights else sample.geometry())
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
