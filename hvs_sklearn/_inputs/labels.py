"""Reading a column of labels: its levels, those too rare to test, and whether it names rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.typing import Floats, Ints, Mask
from .containers import is_declared_category, label_order
from .reference import References
from .text import refuse_disguised, refuse_lookalikes, unify_spellings
from .values import encode_labels

# The code of a row that has no label.
GAP = -1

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
    """Each row's level or `GAP`, and each level's name and place in the category's order."""

    codes: Ints
    names: list[str]
    places: Ints
    # The rows whose own level was too rare to test, and the codes before those were pooled.
    is_pooled: Mask
    unpooled: Ints

    def marked(self, references: References) -> Ints:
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
    unpooled = np.full(len(column), GAP)
    unpooled[is_present] = codes
    all_codes = np.where(is_present, new_codes[unpooled], GAP)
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
