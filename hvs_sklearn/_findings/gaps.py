"""Telling the findings that rest on where a column's gaps are, and not on its values."""

import numpy as np

from .._algebra.linalg import pvalue_given
from .._base.setlist import SetList
from .._inputs.design import Design
from .._inputs.sample import Sample

# A set's values play no part unless they pass this level, given its flags. A rule of thumb: it only
# decides a word in the summary.
_VALUES_LEVEL = 0.01


def found_for_gaps(sample: Sample, design: Design, found: SetList) -> tuple[int, ...]:
    """Return the positions of such sets of design columns, by least squares given the others."""
    if not design.is_missing_indicator[found.members].any():
        return ()
    units = sample.unit_columns(design.forced)
    targets = sample.unit_responses(design.forced)
    n_rows = sample.frequencies.sum()
    positions = []
    for position, members in enumerate(map(np.array, found)):
        flags = members[design.is_missing_indicator[members]]
        if len(flags) == 0:
            continue
        others = np.setdiff1d(found.members, members)
        # Another finding may share these gaps, and its flag must not take them from this one.
        others = others[~design.is_missing_indicator[others]]
        of_gaps = pvalue_given(units[others], units[flags], targets, n_rows)
        of_values = pvalue_given(units[np.r_[others, flags]], units[members], targets, n_rows)
        if of_values > max(_VALUES_LEVEL, of_gaps):
            positions.append(position)
    return tuple(positions)
