"""The groups of a mixed model, and the error for data that have no such model."""

from typing import NamedTuple

import numpy as np

from ..._base.typing import Floats, Ints
from ..._inputs.sample import HOW_TO_PASS_GROUPS, Sample
from ..._inputs.vectors import encode_labels

USE_CLUSTERS = 'Use test="auto", or LinearTest or GLMTest with cov_type="cluster".'


class NoMixedModelError(ValueError):
    """The group effects cannot be estimated, though cluster-robust tests can be made."""


class Groups(NamedTuple):
    """Each row's group, and the size of each group."""

    codes: Ints
    sizes: Floats


def read_groups(sample: Sample) -> Groups:
    """Check that the groups allow a random intercept."""
    if sample.groups is None:
        raise ValueError(f"The mixed test needs groups: {HOW_TO_PASS_GROUPS}")
    codes = encode_labels(sample.groups).codes
    sizes = np.bincount(codes, sample.frequencies).astype(float)
    if len(sizes) == 1 or sizes.max() <= 1:
        problem = "a single group" if len(sizes) == 1 else "only one row per group"
        raise ValueError(
            f"groups has {problem}, so the group effect cannot be told from the intercept or "
            'the errors. Check groups, or use test="auto".'
        )
    return Groups(codes, sizes)
