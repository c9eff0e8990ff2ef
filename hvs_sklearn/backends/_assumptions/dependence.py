"""Noticing dependent rows.

What voids a test is dependence in its scores: a column's residual times the response's. Each check
asks whether a row's score is correlated with the sum of some earlier rows' scores.
"""

from collections.abc import Callable

import numpy as np

from ..._algebra.linalg import dense, group_sums, row_chunks
from ..._base.typing import Floats, Ints
from ..._inputs.sample import Sample
from ..._inputs.values import encode_labels

# The checks read about this many rows.
_ROWS = 4000
# Rows whose responses rank this close share a bin.
_BIN = 25


def in_order(
    scores: Callable[[Ints], Floats],
    weights: Floats,
    codes: Ints | None,
    target: Callable[[], Floats],
) -> bool:
    """Tell whether neighbouring rows, within their group if they have one, are dependent."""
    rows = np.arange(min(len(weights), _ROWS)) if codes is None else _whole_groups(codes)
    values = scores(rows) * np.sqrt(weights[rows, None])
    firsts = np.maximum(np.arange(len(rows)) - int(np.clip(len(rows) ** (1 / 3), 2, 8)), 0)
    if codes is not None:
        firsts = np.maximum(firsts, np.searchsorted(codes[rows], codes[rows]))
    if not _correlated(values, firsts):
        return False
    # In a table sorted by y, neighbours agree only in what their responses imply. Take that out.
    responses = target()[rows]
    bins = encode_labels(np.searchsorted(np.sort(responses), responses) // _BIN)[0]
    means = group_sums(values, bins, np.ones(len(rows))) / np.bincount(bins)[:, None]
    return _correlated(values - means[bins], firsts)


def in_groups(scores: Callable[[Ints], Floats], weights: Floats, codes: Ints) -> bool:
    """Tell whether the rows of a group are dependent."""
    rows = _whole_groups(codes)
    values = scores(rows) * np.sqrt(weights[rows, None])
    return _correlated(values, np.searchsorted(codes[rows], codes[rows]))


def in_copies(scores: Callable[[Ints], Floats], sample: Sample) -> bool:
    """Tell whether rows with the same columns are too alike in y, and too many for chance."""
    codes = _copies(sample)
    if codes is None:
        return False
    rows = _whole_groups(codes)
    values, weights = scores(rows), sample.frequencies[rows]
    if sample.has_fractional_weights or weights.sum() > 50 * _ROWS:
        repeats, values = np.ones(len(rows), dtype=int), values * np.sqrt(weights[:, None])
    else:
        # A row for the successes and a row for the failures show their dependence only when
        # spelt out. A row that has no copy is taken at its word.
        repeats = np.where(np.bincount(codes)[codes[rows]] > 1, weights, 1).astype(int)
    codes = np.repeat(codes[rows], repeats)
    return _correlated(np.repeat(values, repeats, axis=0), np.searchsorted(codes, codes))


def _copies(sample: Sample) -> Ints | None:
    """Return a code that copies of a row share, unless there are next to none or they are natural.

    Copies are natural if the columns are discrete. Many distinct rows then agree on half of them.
    """
    shift, spread, constant = sample.summary
    # One column of distinct values settles it, without a pass over the table.
    first = dense(sample.X[:, [int(np.argmin(constant))]])
    if np.count_nonzero(np.diff(np.sort(first.ravel()))) > 0.98 * len(first):
        return None
    mixing = np.random.default_rng(0).uniform(1, 2, len(shift)) / np.where(constant, np.inf, spread)
    halves = mixing[:, None] * (np.cumsum(~constant)[:, None] % 2 == [0, 1])
    keys = np.vstack([chunk @ halves for _, chunk in row_chunks(sample.X)]) - shift @ halves
    whole = np.round(keys.sum(axis=1), 10)
    n_distinct = len(np.unique(whole))
    if n_distinct < 20 or n_distinct > 0.98 * len(whole):
        return None
    told_apart = max(len(np.unique(np.round(key, 10))) for key in keys.T)
    if told_apart < 0.9 * n_distinct or (np.sum(~constant) == 1 and n_distinct < len(whole) / 4):
        return None
    return np.unique(whole, return_inverse=True)[1]


def _whole_groups(codes: Ints) -> Ints:
    """Return rows group by group, each group's in their own order."""
    sizes = np.bincount(codes)
    order = np.argsort(codes, kind="stable")
    if len(order) <= _ROWS:
        return order
    # Take groups at even steps, and the first rows of any that are large.
    step = max(1, min(len(order) // _ROWS, len(sizes) // 50))
    age = np.arange(len(order)) - np.searchsorted(codes[order], codes[order])
    return order[(codes[order] % step == 0) & (age < _ROWS // min(len(sizes), 50))]


def _correlated(values: Floats, firsts: Ints) -> bool:
    """Test each row's scores against their sum from row ``firsts`` up to it.

    Without dependence these products are martingale differences, whatever the rows' variances. So
    their sum over the root of their squares is nearly normal. It must also be large enough to harm.
    """
    values = values / np.sqrt(np.maximum(np.einsum("nk,nk->k", values, values), 1e-300))
    running = np.cumsum(values, axis=0) - values
    products = values * (running - running[firsts])
    products = np.column_stack([products.mean(axis=1), products])
    totals = products.sum(axis=0)
    z = totals / np.sqrt(np.maximum(np.einsum("nk,nk->k", products, products), 1e-300))
    inflation = 1 + 2 * totals
    return bool((z[0] > 3 and inflation[0] > 1.15) or np.any((z > 3.6) & (inflation > 1.4)))
