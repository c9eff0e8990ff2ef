"""Reading a column of labels: its levels, its reference, and whether it only names the rows."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.numerics import ROUNDING, TINY
from .._base.typing import Floats, Ints, Mask
from .containers import is_declared_category, label_order
from .text import LABELS_READ, label_key, refuse_disguised, refuse_lookalikes, unify_spellings
from .vectors import encode_labels

# The code of a row that has no label.
MISSING = -1

# The numbers here are rules of thumb.
# A column is an identifier if its distinct labels are this share of its rows.
_NEARLY_ALL = 0.9
# It is also one if its levels, after any pooling, are over this share of its rows.
_TOO_MANY = 0.5
# Digits are a code and no number if they all have one length, of at least this.
_LONG_CODE = 8
# A level is too rare to test if it has fewer rows than this, and under this share of those of the
# average row's level. So a category whose levels are all small, as in a panel, stays as it is.
_FEWEST_ROWS = 5
_SMALL_SHARE = 0.2
_POOL = "(rare levels)"


class Levels(NamedTuple):
    """A category's levels in their order, and the position of the one that each indicator marks."""

    names: tuple[str, ...]
    marked: tuple[int, ...]

    @property
    def by_indicator(self) -> list[str]:
        """The name of the level that has no indicator, and then that of each indicator's."""
        unmarked = set(range(len(self.names))).difference(self.marked)
        return [self.names[position] for position in (*unmarked, *self.marked)]


BOOLEAN_LEVELS = Levels(("False", "True"), marked=(1,))


class Vocabulary(NamedTuple):
    """A category's labels, and the levels that they stand for. Both are numbered from 0."""

    # The number of each label. Unless it was declared a category, text is known by its `label_key`.
    numbers: dict[Hashable, int]
    is_declared: bool
    # The labels that are too rare to test. They share one level, after those of the others.
    is_rare: Mask
    # Each level's name, and its place in the category's order.
    names: list[str]
    places: Ints
    # The level that goes without an indicator.
    reference: int = 0

    @property
    def marked(self) -> Ints:
        """The levels that have an indicator. A single level keeps one, which is never tested."""
        every = np.arange(len(self.names))
        return np.delete(every, self.reference) if len(every) > 1 else every

    @property
    def levels(self) -> Levels:
        """The levels as the findings show them."""
        ascending = np.argsort(self.places)
        names = tuple(self.names[code] for code in ascending)
        return Levels(names, tuple(np.argsort(ascending)[self.marked].tolist()))

    def read(self, column: pd.Series) -> "Labels":
        """Look up each row's label. A new one gets the code that rare ones have or would have."""
        rows, distinct = pd.factorize(column.to_numpy(dtype=object))
        keys = distinct if self.is_declared else map(label_key, distinct)
        numbers = [self.numbers.get(key, len(self.is_rare)) for key in keys]
        # A row without a label has the index -1, and so takes the last entry of each table.
        unpooled = np.array([*numbers, MISSING])[rows]
        pool = np.count_nonzero(~self.is_rare)
        of_labels = np.where(self.is_rare, pool, np.cumsum(~self.is_rare) - 1)
        codes = np.r_[of_labels, pool, MISSING][unpooled]
        return Labels(self, codes, unpooled, is_pooled=codes == pool)


class Labels(NamedTuple):
    """Each row's level, and the number of its label before any pooling. Both may be `MISSING`."""

    vocabulary: Vocabulary
    codes: Ints
    unpooled: Ints
    is_pooled: Mask

    def indicators(self, marked: Ints, missing_is_a_level: bool) -> Floats:
        """Return a row for each of these levels, with NaN where a label is of no known level."""
        n_levels = len(self.vocabulary.names)
        if n_levels == 1:
            # A single level is constant. Only its missing indicator can vary.
            return np.zeros((1, len(self.codes)))
        indicators = (marked[:, None] == self.codes).astype(float)
        is_unknown = (self.codes == n_levels) | ((self.codes == MISSING) & (not missing_is_a_level))
        indicators[:, is_unknown] = np.nan
        return indicators


def read_labels(name: str, column: pd.Series, weights: Floats, pools: bool) -> Labels | None:
    """Learn a column's vocabulary and read it, or return None for an identifier or free text."""
    rows, distinct = pd.factorize(column.to_numpy(dtype=object))
    is_present = rows != MISSING
    rows = rows[is_present]
    # A fractional weight is no frequency, and counts once.
    repeats = np.ones(len(rows)) if np.any(weights % 1) else weights[is_present]
    n_rows = max(len(rows), repeats.sum())
    is_text = not is_declared_category(column)
    if len(distinct) > 2 and len(distinct) >= _NEARLY_ALL * n_rows:
        if is_text and not _are_codes(distinct):
            refuse_disguised(name, distinct[:LABELS_READ])
        return None

    spelt = unify_spellings(distinct) if is_text else distinct
    if is_text:
        refuse_disguised(name, spelt[rows])
    numbers, labels = encode_labels(spelt)
    counts = np.bincount(numbers[rows], repeats).astype(float)
    is_rare = _too_rare(counts) & pools
    common = labels[~is_rare]
    if len(common) > 2 and len(common) > _TOO_MANY * n_rows:
        return None
    if is_text:
        refuse_lookalikes(name, pd.unique(spelt), among=common)

    names = [str(label) for label in common]
    order = label_order(column)
    places = np.arange(len(common)) if order is None else pd.Index(order).get_indexer(common)
    if is_rare.any():
        names.append(_POOL)
        places = np.append(places, places.max() + 1)
    keys = map(label_key, distinct) if is_text else distinct
    by_key = dict(zip(keys, numbers.tolist(), strict=True))
    return Vocabulary(by_key, not is_text, is_rare, names, places).read(column)


def _are_codes(labels: np.ndarray) -> bool:
    """Tell whether these are digits of one length that no one would write as a number."""
    texts = [str(label) for label in labels[:LABELS_READ]]
    if not all(text.isdecimal() and len(text) == len(texts[0]) for text in texts):
        return False
    return len(texts[0]) >= _LONG_CODE or any(text.startswith("0") for text in texts)


def _too_rare(counts: Floats) -> Mask:
    """Mark the levels to pool, by their counts alone."""
    of_average_row = float(counts @ counts / max(counts.sum(), 1))
    is_rare = counts < min(_FEWEST_ROWS, _SMALL_SHARE * of_average_row)
    # One rare level has nothing to be pooled with. A level of no weight is dropped with its rows.
    return is_rare & (np.count_nonzero(is_rare & (counts > 0)) > 1)


def choose_references(
    labels: dict[int, Labels], columns: list[Floats | Labels], weights: Floats
) -> dict[int, Vocabulary]:
    """Give each category its commonest level as its reference or, of several, the most typical.

    No test of a whole category depends on its reference, but the candidate sets and any penalised
    fit do. So it must not follow from the levels' names, or from y.
    """
    # Bad weights are refused later, with the other arguments.
    shares = np.abs(weights) / max(np.abs(weights).sum(), TINY)
    typicality = None
    chosen = {}
    for index, each in labels.items():
        places = each.vocabulary.places
        # Of two, the later is set against the earlier, so that a coefficient's sign is known.
        is_best = places == places.min()
        if len(places) > 2:
            is_best = _is_largest(_totals(each.codes, shares)[1:])
        if is_best.sum() > 1:
            typicality = _typicality(columns, shares) if typicality is None else typicality
            is_best = _is_largest(is_best * _totals(each.codes, shares * typicality)[1:])
        # Only a table that cannot tell the levels apart leaves it to their names.
        chosen[index] = each.vocabulary._replace(reference=int(is_best.argmax()))
    return chosen


def _typicality(columns: list[Floats | Labels], shares: Floats) -> Floats:
    """Return a score for each row, higher for common labels and for numbers near their mean."""
    scores = np.zeros(len(shares))
    for column in columns:
        if isinstance(column, Labels):
            scores += _totals(column.codes, shares)[column.codes + 1]
            continue
        values = np.where(np.isnan(column), np.nanmean(column), column)
        if values.min() < values.max():
            scaled = (values - values.min()) / np.ptp(values)
            distances = np.abs(scaled - shares @ scaled)
            scores += np.exp(-distances / max(shares @ distances, TINY))
    return scores


def _totals(codes: Ints, values: Floats) -> Floats:
    """Add up the values of the rows without a label, and then those of each level."""
    return np.bincount(codes + 1, values).astype(float)


def _is_largest(values: Floats) -> Mask:
    return values >= values.max() * (1 - ROUNDING)
