"""Letting any object with ``fit(X, y)`` and ``pvalues(sets)`` serve as a backend."""

import inspect
from dataclasses import replace
from typing import Any

import numpy as np

from .._algebra.linalg import dense
from .._base.checks import check_pvalues
from .._base.setlist import SetList
from .._base.work import Work
from .._inputs.response import apparent_kind
from .._inputs.sample import Sample
from .._inputs.vectors import encode_labels
from ._base import BaseTest
from ._protocol import Backend, Offers, Outcome


def as_backend(test: Any) -> Backend:
    """Wrap the object, unless it is a `BaseTest` that overrides neither public method."""
    unchanged = isinstance(test, BaseTest) and all(
        getattr(type(test), method) is getattr(BaseTest, method) for method in ("fit", "pvalues")
    )
    return test if unchanged else UserBackend(test)


class UserBackend(Backend):
    """A `Backend` through nothing but an object's ``fit`` and ``pvalues``."""

    def __init__(self, public: Any) -> None:
        self.public = public

    def offers(self, y: np.ndarray) -> Offers:
        """Declare one round of tests and no measure of fit."""
        response = apparent_kind(y)
        if isinstance(self.public, BaseTest):
            response = self.public.offers(y).response
        groups = "passed" if self._takes("groups") else "ignored"
        return Offers(response, groups, staged=False, foreign=True)

    def prepare(self, sample: Sample) -> Sample:
        """Leave y and the weights as they are."""
        return replace(sample, kind=self.offers(sample.y).response)

    def fit_sample(self, sample: Sample, geometry: Any) -> None:
        """Fit on copies of the data, with only the arguments that ``fit`` takes."""
        groups = sample.groups
        if groups is not None and sample.crossing is not None:
            groups = np.column_stack([encode_labels(groups).codes, sample.crossing])
        given = {"groups": groups, "sample_weight": sample.weights, "offset": sample.offset}
        arguments = {}
        for name, values in given.items():
            if values is not None and self._takes(name):
                arguments[name] = values.copy()
            elif values is not None and name != "groups":
                raise ValueError(
                    f"{type(self.public).__name__} cannot honour {name}: its fit method does not "
                    f"take it. Add that argument to the backend, or leave {name} out."
                )
        self.public.fit(dense(sample.X).copy(), sample.y.copy(), **arguments)

    def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
        """Ask for the p-values, and check them. The object reports a failed test as 1."""
        source = f"{type(self.public).__name__}.pvalues"
        pvalues = check_pvalues(self.public.pvalues(sets), len(sets), source)
        return Outcome(np.broadcast_to(np.nan, len(sets)), pvalues, sets.sizes)

    def _takes(self, name: str) -> bool:
        parameters = inspect.signature(self.public.fit).parameters
        return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())
