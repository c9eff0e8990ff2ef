"""One set of rules for text in X, y and groups: tidy what is plain, and refuse what is not."""

import re
import unicodedata
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd

from .._base.checks import shortlist

AS_LABELS = "If the values are labels as they stand, say so with .astype('category')."
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
# Unicode's tags for characters that are only another way to type the same text. Those left out,
# such as superscripts, fractions and circled letters, can change what a label means.
_SAME_TEXT = re.compile(
    "<(wide|narrow|small|vertical|noBreak|initial|medial|final|isolated|compat)>"
)
_NUMBER = re.compile(
    r"[-+\u2212(]?\s*[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*(e[-+]?\d+)?\s*[%$€£¥]?\)?-?", re.I
)
# A number before a unit, or after the code of a currency. Codes such as "site 3" are neither.
_AMOUNT = re.compile(
    rf"(?P<money>EUR|USD|GBP|CHF|JPY|CAD|AUD|INR|CNY|SEK|NOK|DKK) ?{_NUMBER.pattern}"
    rf"|{_NUMBER.pattern}(?P<unit>[°º]? ?[^\W\d][^\d]{{0,11}}?[23]?|°)s?\.?",
    re.I,
)
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
DATE = re.compile(
    r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{{4}}|\d\d)|(19|20)\d\d[-/](0\d|1[012])"
    rf"|(\d\d?(st|nd|rd|th|\.)?[-/. ]?)?{_MONTH}[-/., ]*(\d\d?(st|nd|rd|th)?,? )?(\d{{4}}|\d\d))"
    r"(,?[ T]\d\d?:.*)?",
    re.I,
)
_PLACEHOLDER = re.compile(r"-{0,2}|[.?]|na|#?n/a|n\.a\.|nan|none|null|missing|unknown")

# The next three are rules of thumb. A column is read as dates or numbers if this share of its
# distinct labels are such,
_NEARLY_ALL = 0.9
# or if it has this many of them, and plain words in no more than this share of the rows.
_SEVERAL = 3
_RARE_WORDS = 0.2
# This many distinct labels are enough to tell dates and numbers from other text.
LABELS_READ = 2000


def tidy_labels(name: str, values: np.ndarray) -> np.ndarray:
    """Merge labels that are plainly the same, and refuse those that may or may not be."""
    values = unify_spellings(values)
    distinct = pd.unique(values)
    refuse_lookalikes(name, distinct, among=distinct)
    return values


def unify_spellings(values: np.ndarray) -> np.ndarray:
    """Merge labels that differ by spacing, or by how the same text is encoded."""
    codes, distinct = pd.factorize(values)
    keys = {label: label_key(label) for label in distinct if isinstance(label, str)}
    # A level keeps the first of its spellings in the alphabet, whatever the order of the rows.
    spellings: dict[str, str] = {}
    for label, key in keys.items():
        plain = _plain(label)
        spellings[key] = min(plain, spellings.get(key, plain))
    tidied = np.array(distinct, dtype=object)
    for index, label in enumerate(distinct):
        if isinstance(label, str):
            tidied[index] = spellings[keys[label]]
    return tidied[codes]


def refuse_lookalikes(name: str, labels: np.ndarray, among: np.ndarray) -> None:
    """Refuse two labels that differ by case or a final full stop, if either is ``among`` these."""
    wanted = set(among)
    lookalikes: dict[str, str] = {}
    for label in labels:
        if not isinstance(label, str):
            continue
        key = label_key(label)
        other = lookalikes.setdefault(key.casefold().removesuffix(".") or key, label)
        if other != label and not wanted.isdisjoint([other, label]):
            raise ValueError(
                f"{name} has the labels {other!r} and {label!r}, which differ only by case or a "
                "final full stop. If they are the same, tidy them with .str.lower().str.strip(' "
                f".'). {AS_LABELS}"
            )


def is_placeholder(text: str) -> bool:
    """Tell whether a text is a usual way to write a missing value."""
    return bool(_PLACEHOLDER.fullmatch(text.lower()))


def are_dates(labels: np.ndarray, counts: np.ndarray) -> bool:
    """Tell whether these distinct texts, each in so many rows, are dates with few exceptions."""
    some = zip(labels[:LABELS_READ], counts.tolist(), strict=False)
    texts = Counter({label.strip(): count for label, count in some})
    present = [text for text in texts if not is_placeholder(text)]
    return _prevail(list(filter(DATE.fullmatch, present)), present, texts)


def _plain(label: str) -> str:
    return unicodedata.normalize("NFC", label.translate(_INVISIBLE)).strip()


def label_key(label: Any) -> Any:
    """Return a text that all the ways to type this label share. Other labels are their own keys."""
    if not isinstance(label, str):
        return label
    ordinary = label if label.isascii() else "".join(map(_ordinary_form, label))
    return " ".join(_plain(ordinary).split())


def _ordinary_form(character: str) -> str:
    character = unicodedata.normalize("NFC", character)
    # Among the ligatures and spaces of "<compat>" are also digits in brackets, of category "No".
    is_variant = len(character) == 1 and (
        _SAME_TEXT.match(unicodedata.decomposition(character))
        and unicodedata.category(character) != "No"
    )
    return unicodedata.normalize("NFKC", character) if is_variant else character


def refuse_disguised(name: str, values: np.ndarray) -> None:
    """Refuse dates and numbers that would otherwise be taken for labels."""
    kind = pd.api.types.infer_dtype(values)
    if kind == "complex":
        raise ValueError(f"Complex data not supported. {name} must be split into real columns.")
    counts = pd.Series(values, dtype=object).value_counts(sort=False)
    texts = Counter({str(label): count for label, count in counts.items()})
    present = [text for text in texts if not is_placeholder(text)]
    dates = list(filter(DATE.fullmatch, present))
    if kind.startswith("timedelta"):
        raise ValueError(f"{name} holds durations. Convert it to a number, as with .dt.days.")
    if kind.startswith(("date", "time", "period")) or _prevail(dates, present, texts):
        raise ValueError(
            f"{name} holds dates or times, such as {(dates or present)[0]!r}. Convert it to a "
            "number, such as (dates - dates.min()).dt.days after pandas.to_datetime, or to parts "
            f"such as the month. {AS_LABELS}"
        )

    numbers = list(filter(_NUMBER.fullmatch, present))
    by_unit: dict[str, list[str]] = defaultdict(list)
    for match in filter(None, map(_AMOUNT.fullmatch, set(present).difference(numbers))):
        by_unit[(match["money"] or match["unit"]).strip().lower()].append(match.string)
    amounts = max(map(sorted, by_unit.values()), key=len, default=[])
    # Two values with a unit, such as "2 door" and "4 door", are the same as numbers or as labels.
    if len(amounts) >= _SEVERAL and _prevail(numbers + amounts, present, texts):
        raise ValueError(
            f"{name} holds numbers with a unit, such as {amounts[0]!r}. Take the unit off, as with "
            f".str.replace(unit, ''), and convert it with pandas.to_numeric. {AS_LABELS}"
        )
    if _prevail(numbers, present, texts):
        odd = [text for text in texts if not _NUMBER.fullmatch(text)]
        besides = f", besides {shortlist(odd, 3)}" if odd else ""
        raise ValueError(
            f"{name} holds numbers stored as text, such as {numbers[0]!r}{besides}. Take off any "
            "sign such as %, and convert it with pandas.to_numeric, or read the file with the "
            f"right decimal=, thousands= and na_values=. {AS_LABELS}"
        )


def _prevail(matching: list[str], present: list[str], counts: Counter[str]) -> bool:
    """Tell whether these are nearly all the labels, or all but a few rows of plain words."""
    if len(matching) >= max(_NEARLY_ALL * len(present), 1):
        return True
    others = set(present).difference(matching)
    # A label such as "5+" continues a scale. A word such as "refused" is a missing value.
    words = not any(letter.isdigit() for text in others for letter in text)
    rare = sum(counts[text] for text in others) <= _RARE_WORDS * counts.total()
    return len(matching) >= _SEVERAL and len(others) < len(matching) and words and rare
