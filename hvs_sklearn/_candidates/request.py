"""The ``sets`` argument: what it asks for, and whether that is too much."""

import math
from itertools import islice
from typing import Any

from .._base.checks import check_integer, check_option, is_collection, is_integer, shortlist
from .._base.parse import read_sets
from .._base.typing import Ints
from .._inputs.design import Columns

# More sets than this would take gigabytes and many minutes. A rule of thumb.
MAX_SETS = 15_000_000
# Counting stops at this power of ten, as the exact count can have thousands of digits.
_MOST_DIGITS = 30

# The name of a rule that depends on X, the largest size of all small sets, or listed sets.
Request = str | int | list[list[int]]


def read_request(sets: Any, X: Any, columns: Columns, always: Ints) -> Request:
    """Check the ``sets`` argument, and resolve any names in it."""
    if is_integer(sets):
        check_integer("sets", sets, 1)
        return int(sets)
    if not (callable(sets) or is_collection(sets)):
        also = "an integer, a list of sets or a function of X"
        check_option("sets", sets, ("auto", "pairs", "singletons", "tree"), also)
        return {"singletons": 1, "pairs": 2}.get(sets, sets)
    if callable(sets):
        sets = sets(X)
    elif iter(sets) is sets:
        raise TypeError("sets is an iterator, which a second fit would find empty. Use list(sets).")
    if is_collection(sets):
        if not hasattr(sets, "__len__"):
            sets = list(islice(sets, MAX_SETS + 1))
        _check_count(len(sets))
    listed = [[columns.find(column, "sets") for column in row] for row in read_sets(sets)]
    if not listed:
        raise ValueError('sets is an empty list. Give at least one set, or use sets="auto".')
    covariates = set(always.tolist()).intersection(column for row in listed for column in row)
    if covariates:
        raise ValueError(
            f"Column(s) {shortlist(columns.names[i] for i in sorted(covariates))} are in both "
            "sets and always_include, whose columns are never tested. Remove them from one."
        )
    return listed


def check_limit(request: Request, n_vertices: int) -> None:
    """Refuse too many sets, before anything is allocated for them."""
    if isinstance(request, int):
        count = 0
        for size in range(1, min(request, n_vertices) + 1):
            count += math.comb(n_vertices, size)
            if count > 10**_MOST_DIGITS:
                break
        _check_count(count)


def _check_count(count: int) -> None:
    if count > MAX_SETS:
        shown = f"1e{_MOST_DIGITS}" if count > 10**_MOST_DIGITS else f"{count:,}"
        raise ValueError(
            f"sets asks for at least {shown} sets, over the limit of {MAX_SETS:,}. Use "
            'sets="auto", which tests a few sets per column, or list fewer sets.'
        )
