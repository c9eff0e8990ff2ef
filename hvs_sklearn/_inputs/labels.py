"""Reading a column of labels: its levels, those too rare to test, and whether it names rows."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.numerics import TINY
from .._base.typing import Floats, Ints, Mask
from .containers import is_declared_category, label_order
from .text import refuse_disguised, refuse_lookalikes, unify_spellings
from .vectors import encode_labels

# The code of a row that has no label.
MISSING = -1

# The numbers here are rules of thumb.
# A column is an identifier if its distinct labels are this share of its rows.
_NEARLY_ALL = 0.9
# It is also one if its levels, after any pooling, are over this share of its rows.
_TOO_MANY = 0.5
# Of so many distinct labels, this many are enough to tell numbers from free text.
_LABELS_READ = 2000
# Digits are a code and no number if they all have one length, of at least this.
_LONG_CODE = 8
# A level is too rare to test if it has fewer rows than this, and under this share of those of the
# average row's level. So a category whose levels are all small, as in a panel, stays as it is.
_FEWEST_ROWS = 5
_SMALL_SHARE = 0.2
_POOL = "(rare levels)"
# Sums that differ by under this share are equal but for rounding.
_ROUNDING = 1e-10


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


class Labels(NamedTuple):
    """Each row's level or `MISSING`, and each level's name and place in the category's order."""

    codes: Ints
    names: list[str]
    places: Ints
    # The rows whose own level was too rare to test, and the codes before those were pooled.
    is_pooled: Mask
    unpooled: Ints

    def marked(self, references: "References") -> Ints:
        """Return the codes of the levels that get an indicator."""
        if len(self.names) == 1:
            # A single level keeps one indicator, which is never tested.
            return np.array([0])
        # Of two, the later is set against the earlier, so that a coefficient's sign is known.
        is_pair = len(self.names) == 2
        reference = self.places.argmin() if is_pair else references.choose(self.codes)
        return np.delete(np.arange(len(self.names)), reference)

    def levels(self, marked: Ints) -> Levels:
        """Describe the levels, given the codes of those that have an indicator."""
        ascending = np.argsort(self.places)
        positions = np.argsort(ascending)
        names = tuple(self.names[code] for code in ascending)
        return Levels(names, tuple(positions[marked].tolist()))


def read_labels(name: str, column: pd.Series, weights: Floats, pools: bool) -> Labels | None:
    """Return a column's labels, or None if it is an identifier or free text."""
    is_present = column.notna().to_numpy()
    values = column.to_numpy(dtype=object)[is_present]
    # A fractional weight is no frequency, and counts once.
    repeats = np.ones(len(values)) if np.any(weights % 1) else weights[is_present]
    n_rows = max(len(values), repeats.sum())
    is_text = not is_declared_category(column)
    distinct = pd.unique(values)
    if len(distinct) > 2 and len(distinct) >= _NEARLY_ALL * n_rows:
        if is_text and not _are_codes(distinct):
            refuse_disguised(name, distinct[:_LABELS_READ])
        return None

    if is_text:
        values = unify_spellings(values)
        refuse_disguised(name, values)
    codes, labels = encode_labels(values)
    counts = np.bincount(codes, repeats).astype(float)
    is_rare = _too_rare(counts) if pools else np.zeros(len(labels), dtype=bool)
    common = labels[~is_rare]
    if len(common) > 2 and len(common) > _TOO_MANY * n_rows:
        return None
    if is_text:
        refuse_lookalikes(name, pd.unique(values), among=common)

    # The rare levels share the code after the others'.
    new_codes = np.where(is_rare, len(common), np.cumsum(~is_rare) - 1)
    unpooled = np.full(len(column), MISSING)
    unpooled[is_present] = codes
    all_codes = np.where(is_present, new_codes[unpooled], MISSING)
    names = [str(label) for label in common]
    places = _places(common, label_order(column))
    if is_rare.any():
        names.append(_POOL)
        places = np.append(places, places.max() + 1)
    return Labels(all_codes, names, places, all_codes == len(common), unpooled)


def _are_codes(labels: np.ndarray) -> bool:
    """Tell whether these are digits of one length that no one would write as a number."""
    texts = [str(label) for label in labels[:_LABELS_READ]]
    if not all(text.isdecimal() and len(text) == len(texts[0]) for text in texts):
        return False
    return len(texts[0]) >= _LONG_CODE or any(text.startswith("0") for text in texts)


def _too_rare(counts: Floats) -> Mask:
    """Mark the levels to pool, by their counts alone."""
    of_average_row = float(counts @ counts / max(counts.sum(), 1))
    is_rare = counts < min(_FEWEST_ROWS, _SMALL_SHARE * of_average_row)
    # One rare level has nothing to be pooled with. A level of no weight is dropped with its rows.
    return is_rare & (np.count_nonzero(is_rare & (counts > 0)) > 1)


def _places(labels: np.ndarray, order: list[Any] | None) -> Ints:
    return np.arange(len(labels)) if order is None else pd.Index(order).get_indexer(labels)


class References:
    """Chooses for a table of these numeric columns, codes of labels, and weights."""

    def __init__(self, numbers: list[Floats], labels: list[Ints], weights: Floats) -> None:
        self._numbers = numbers
        self._labels = labels
        # Bad weights are refused later, with the other arguments.
        sizes = np.abs(weights)
        self._shares = sizes / max(sizes.sum(), TINY)

    def choose(self, codes: Ints) -> int:
        """Return the commonest level or, of several, the one whose rows are the most typical."""
        commonest = _is_largest(_totals(codes, self._shares)[1:])
        if commonest.sum() == 1:
            return int(commonest.argmax())
        typicality = _totals(codes, self._shares * self._typicality)[1:]
        # Only a table that cannot tell the levels apart leaves it to their names.
        return int(_is_largest(np.where(commonest, typicality, 0)).argmax())

    @cached_property
    def _typicality(self) -> Floats:
        """A score for each row, higher for common labels and for numbers near their mean."""
        shares = self._shares
        scores = np.zeros(len(shares))
        for codes in self._labels:
            scores += _totals(codes, shares)[codes + 1]
        for values in self._numbers:
            column = np.where(np.isnan(values), np.nanmean(values), values)
            if column.min() < column.max():
                scaled = (column - column.min()) / np.ptp(column)
                distances = np.abs(scaled - shares @ scaled)
                scores += np.exp(-distances / max(shares @ distances, TINY))
        return scores


def _totals(codes: Ints, values: Floats) -> Floats:
    """Add up the values of the gaps, whose code is -1, and then those of each level."""
    return np.bincount(codes + 1, values).astype(float)


def _is_largest(values: Floats) -> Mask:
    return values >= values.max() * (1 - _ROUNDING)
