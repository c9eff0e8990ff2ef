"""Choosing the test of a remedy, and fitting the remedy to the user's own call."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from scipy import sparse

from .._algebra.chunks import is_on_cluster
from .._base.diagnostic import BackendRecipe, Diagnostic, UserCall
from .._inputs.response import apparent_kind
from .._inputs.sample import Sample

# With fewer rows than this for each column, the split finds more than the full model: a rule of
# thumb, which benchmarks/few_rows.py checks.
_ROWS_PER_COLUMN = 1.5

# The model of each named test, with cluster-robust errors.
CLUSTERED = {
    "gaussian": BackendRecipe("LinearTest", {"cov_type": "cluster"}),
    "poisson": BackendRecipe("GLMTest", {"family": "poisson", "cov_type": "cluster"}),
    "multinomial": BackendRecipe("MultinomialTest", {"cov_type": "cluster"}),
    "binomial": BackendRecipe("GLMTest", {"cov_type": "cluster"}),
    "cox": BackendRecipe("CoxTest", {"cov_type": "cluster"}),
}


@dataclass(frozen=True)
class UserFit:
    """The fit that a remedy replaces. Its ``sample`` has all the user's rows and columns.

    ``settings`` has the parameters of the selector that every remedy passes on. If the sample's y
    ``is_one_of_several``, the remedy is for them all.
    """

    sample: Sample
    settings: Mapping[str, Any] = field(default_factory=dict)
    is_one_of_several: bool = False

    @property
    def clustered(self) -> BackendRecipe:
        """The test with cluster-robust errors."""
        # A binomial test would take two labels for successes and failures.
        return CLUSTERED["gaussian" if self.is_one_of_several else self.sample.response.test_name]

    @property
    def automatic_or_clustered(self) -> str | BackendRecipe:
        """``"auto"`` if it reads y as this fit did, and otherwise the clustered test."""
        is_alike = self.sample.y.ndim == 1 and apparent_kind(self.sample.y) is self.sample.kind
        return "auto" if is_alike else self.clustered

    @property
    def is_wide(self) -> bool:
        """Whether the rows are too few for a model of all the columns to find much."""
        return len(self.sample.y) < _ROWS_PER_COLUMN * self.sample.n_varying + 2

    def complete(self, diagnostic: Diagnostic) -> Diagnostic:
        """Return the diagnostic with this fit's settings and arguments in its remedy."""
        if isinstance(diagnostic, str):  # SHIM: a message that is not yet a record
            return diagnostic
        if diagnostic.remedy is None:
            return diagnostic
        sample = self.sample
        given = {
            "groups": sample.group_codes,
            "sample_weight": sample.weights,
            "offset": sample.offset,
        }
        call = UserCall(
            settings=self.settings,
            arguments=tuple(name for name, values in given.items() if values is not None),
            is_wide=self.is_wide,
            is_sparse=sparse.issparse(sample.X),
            is_on_cluster=is_on_cluster(sample.X),
        )
        return replace(diagnostic, remedy=replace(diagnostic.remedy, call=call))
