"""Reading dates, times of day and durations as numbers of days."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.checks import shortlist
from .._base.typing import Floats
from .text import AS_LABELS, DATE, are_dates, is_placeholder

_EPOCH = np.datetime64("1970-01-01")
_DAY = np.timedelta64(1, "D")
_MIDNIGHT = pd.Timestamp("2000-01-01")
# Day and month as numbers, in either order, and then the year.
_YEAR_LAST = re.compile(r"(?:[a-z]+,? )?(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)(?!\d)", re.I)
# The name of a month, and a number that could be its day or its year.
_MONTH_AND_NUMBER = re.compile(r"[a-z]+[-/., ]*\d\d", re.I)
_N_MONTHS = 12
_LONGEST_MONTH = 31
# A year of two digits that is read as this one or later could as well be a century earlier.
_FAR_FUTURE = 2040
# A time of day, or a duration as pandas writes it.
_CLOCK = re.compile(r"(-?\d+ days? \+?)?\d\d?:\d\d(?P<seconds>:\d\d(\.\d+)?)?")


class TimeFormat(NamedTuple):
    """How a column's times were read. Dates count their days from 1 January 1970."""

    is_date: bool
    # Whether text such as "01/02/2024" has the day first. None if no value has shown that.
    day_first: bool | None = None

    def read(self, name: str, column: pd.Series) -> Floats:
        """Return the days of other rows, which may be too few to show their format themselves."""
        days = read_days(name, column, self) or read_clock_text(column)
        if days is None or days.form.is_date != self.is_date:
            held = "dates" if self.is_date else "durations or times of day"
            raise ValueError(
                f"{name} held {held} in the fit, but has {shortlist(column.dropna(), 3)}. Convert "
                "it with pandas.to_datetime or pandas.to_timedelta."
            )
        return days.values


class Days(NamedTuple):
    """A number of days for each row, or NaN."""

    values: Floats
    form: TimeFormat


def array_in_days(values: np.ndarray) -> Days:
    """Read NumPy's dates or durations."""
    is_date = values.dtype.kind == "M"
    return Days((values - _EPOCH if is_date else values) / _DAY, TimeFormat(is_date))


def read_days(name: str, column: pd.Series, known: TimeFormat | None = None) -> Days | None:
    """Return a column's times, or None if it holds something else."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "mM":
        return array_in_days(column.to_numpy())
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return array_in_days(column.dt.tz_convert(None).to_numpy())
    codes, distinct = pd.factorize(column.to_numpy(dtype=object))
    kind = pd.api.types.infer_dtype(distinct)
    if kind == "period":
        days = _of_moments([period.start_time for period in distinct])
    elif kind.startswith("date"):
        days = _of_moments(distinct)
    elif kind.startswith("timedelta"):
        days = array_in_days(pd.to_timedelta(distinct).to_numpy())
    elif kind == "time":
        moments = [pd.Timestamp.combine(_MIDNIGHT, time.replace(tzinfo=None)) for time in distinct]
        days = array_in_days((pd.DatetimeIndex(moments) - _MIDNIGHT).to_numpy())
    elif kind == "string" and known is not None and known.is_date:
        days = _of_text(name, distinct, known.day_first)
    elif kind == "string" and are_dates(distinct, np.bincount(codes[codes >= 0])):
        days = _of_text(name, distinct, day_first=None)
    else:
        return None
    # A missing value has the code -1, and so takes the NaN at the end.
    return days._replace(values=np.append(days.values, np.nan)[codes])


def read_clock_text(column: pd.Series) -> Days | None:
    """Return the days in text such as "13:45" or "2 days 03:00:00", if that is all there is."""
    texts = []
    for text in column.dropna():
        match = _CLOCK.fullmatch(str(text).strip())
        if match is None:
            return None
        texts.append(match.string if match["seconds"] else f"{match.string}:00")
    values = np.full(len(column), np.nan)
    values[column.notna().to_numpy()] = array_in_days(pd.to_timedelta(texts).to_numpy()).values
    return Days(values, TimeFormat(is_date=False))


def _of_moments(moments: list[pd.Timestamp] | np.ndarray) -> Days:
    """Read dates. One without a time zone is taken to be in UTC."""
    return array_in_days(pd.to_datetime(moments, utc=True).tz_convert(None).to_numpy())


def _of_text(name: str, labels: np.ndarray, day_first: bool | None) -> Days:
    texts = pd.Series([label.strip() for label in labels], dtype=object)
    texts = texts[[not is_placeholder(text) for text in texts]]
    day_first = _is_day_first(name, texts.tolist(), day_first)
    moments = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    # Any other form is parsed a value at a time, which is slow.
    others = texts[moments.isna()]
    parsed = pd.to_datetime(
        others, format="mixed", dayfirst=bool(day_first), errors="coerce", utc=True
    )
    for text, moment in zip(others, parsed, strict=True):
        if pd.isna(moment) or not DATE.fullmatch(text):
            raise ValueError(
                f"{name} holds dates as text, but {text!r} is not one. Correct it, or make it "
                f'missing with pandas.to_datetime(column, errors="coerce"). {AS_LABELS}'
            )
        if moment.year >= _FAR_FUTURE and str(moment.year) not in text:
            raise ValueError(
                f"{name} holds dates whose century is ambiguous, such as {text!r}. Write their "
                f"years with four digits. {AS_LABELS}"
            )
    days = np.full(len(labels), np.nan)
    for part in (moments, parsed):
        days[part.index] = array_in_days(part.dt.tz_convert(None).to_numpy()).values
    return Days(days, TimeFormat(is_date=True, day_first=day_first))


def _is_day_first(name: str, texts: list[str], known: bool | None) -> bool | None:
    """Tell the order of day and month from the dates that allow only one, or refuse them.

    If the fit's rows made it ``known``, these need only agree with that.
    """
    if text := next(filter(_MONTH_AND_NUMBER.fullmatch, texts), None):
        raise _ambiguity(name, text, "its number could be a day or a year", 'format="%b-%y"')
    matches = list(filter(None, map(_YEAR_LAST.match, texts)))
    # Over a few years, the days take more values than the years do.
    has_few_firsts = len({each[1] for each in matches}) <= len({each[4] for each in matches})
    # A date that shows the day to be first, one that shows the month to be, and one of neither.
    examples: dict[bool | None, str] = {}
    for match in matches:
        first, separator, second, year = match.groups()
        may_be_year = len(year) == 2 and (separator == "-" or has_few_firsts)
        if known is None and int(first) > _N_MONTHS and may_be_year:
            cause = "its first number could be the day or the year"
            raise _ambiguity(name, match.string, cause, 'a format, such as "%y-%m-%d"')
        if _N_MONTHS < int(first) <= _LONGEST_MONTH:
            examples[True] = match.string
        elif int(second) > _N_MONTHS:
            examples[False] = match.string
        elif int(first) != int(second):
            examples[None] = match.string
    orders = "dayfirst=True or dayfirst=False"
    if True in examples and False in examples:
        cause = f"it has the day before the month, and {examples[False]!r} has the month first"
        raise _ambiguity(name, examples[True], cause, f"{orders}, for each part of the column")
    shown = next((order for order in examples if order is not None), known)
    if known is not None and shown != known:
        cause = "the fit's dates had the day and the month the other way round"
        raise _ambiguity(name, examples[shown], cause, orders)
    if shown is None and examples:
        raise _ambiguity(name, examples[None], "the day or the month could come first", orders)
    return shown


def _ambiguity(name: str, text: str, cause: str, argument: str) -> ValueError:
    return ValueError(
        f"{name} holds dates whose order is ambiguous, such as {text!r}: {cause}. Convert it with "
        f"pandas.to_datetime and {argument}. {AS_LABELS}"
    )
