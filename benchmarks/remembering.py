"""A GLM backend that lets several selectors on the same data share their refits.

It halves the cost of the simulation study and changes no selection. Nothing that is timed uses it.
"""

import numpy as np

from hvs_sklearn._algebra.geometry import Geometry
from hvs_sklearn._base.setlist import SetList
from hvs_sklearn._base.work import Work
from hvs_sklearn._inputs.sample import Sample
from hvs_sklearn.backends import GLMTest
from hvs_sklearn.backends._protocol import Outcome


def remembering_test(response: str) -> GLMTest:
    """Return a backend whose clones share one memory. All must be fitted on the same data."""
    fitted: dict[str, object] = {}
    # For each set: the threshold up to which it was tested exactly, then its outcome.
    known: dict[tuple[int, ...], tuple[float, ...]] = {}

    class RememberingTest(GLMTest):
        def _fit(self, sample: Sample, geometry: Geometry) -> None:
            if not fitted:
                super()._fit(sample, geometry)
                fitted.update(vars(self))
            vars(self).update(fitted)

        def test_sets(self, sets: SetList, threshold: float, work: Work) -> Outcome:
            old = [known.get(edge, (-1, 0, 1, 0)) for edge in sets]
            new = sets.take(np.array([min(threshold, row[2]) > row[0] for row in old], dtype=bool))
            for edge, *row in zip(new, *super().test_sets(new, threshold, work)[:3], strict=True):
                known[edge] = (threshold, *row)
            rows = np.array([known[edge] for edge in sets]).reshape(-1, 4)
            return Outcome(rows[:, 1], rows[:, 2], rows[:, 3].astype(int), rows[:, 2] <= rows[:, 0])

    return RememberingTest("binomial" if response == "logistic" else response)
