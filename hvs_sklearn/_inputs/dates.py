"""Reading dates, times of day and durations as numbers of days."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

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


class Days(NamedTuple):
    """A number of days for each row, or NaN. Dates count them from the start of 1970."""

    values: Floats
    are_dates: bool


def array_in_days(values: np.ndarray) -> Days:
    """Read NumPy's dates or durations."""
    are_dates = values.dtype.kind == "M"
    return Days((values - _EPOCH if are_dates else values) / _DAY, are_dates)


def read_days(name: str, column: pd.Series) -> Days | None:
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
    elif kind == "string" and are_dates(distinct, np.bincount(codes[codes >= 0])):
        days = _of_text(name, [text.strip() for text in distinct])
    else:
        return None
    # A gap has the code -1, and so takes the NaN at the end.
    return days._replace(values=np.append(days.values, np.nan)[codes])


def _of_moments(moments: list[pd.Timestamp] | np.ndarray) -> Days:
    """Read dates. One without a time zone is taken to be in UTC."""
    return array_in_days(pd.to_datetime(moments, utc=True).tz_convert(None).to_numpy())


def _of_text(name: str, texts: list[str]) -> Days:
    is_filled = np.array([not is_placeholder(text) for text in texts])
    filled = pd.Series(texts, dtype=object).where(is_filled)
    day_first = _is_day_first(name, filled.dropna().tolist())
    moments = pd.to_datetime(filled, format="ISO8601", errors="coerce", utc=True)
    days = array_in_days(moments.dt.tz_convert(None).to_numpy())
    # Any other form is parsed a value at a time, which is slow.
    others = filled[is_filled & np.isnan(days.values)]
    parsed = pd.to_datetime(others, format="mixed", dayfirst=day_first, errors="coerce", utc=True)
    days.values[others.index] = array_in_days(parsed.dt.tz_convert(None).to_numpy()).values
    for text, moment in zip(others, parsed, strict=True):
        if pd.isna(moment) or not DATE.fullmatch(text):
            raise ValueError(
                f"{name} holds dates as text, but {text!r} is not one. Correct it, or make it a "
                f'gap with pandas.to_datetime(column, errors="coerce"). {AS_LABELS}'
            )
    return days


def _is_day_first(name: str, texts: list[str]) -> bool:
    """Tell the order of day and month from the dates that allow only one, or refuse them."""
    for text in filter(_MONTH_AND_NUMBER.fullmatch, texts):
        raise _ambiguity(name, text, "its number could be a day or a year", 'format="%b-%y"')
    day_first = None
    month_first = None
    undecided = None
    for match in filter(None, map(_YEAR_LAST.match, texts)):
        first, separator, second, year = match.groups()
        if int(first) > _N_MONTHS and len(year) == 2 and separator == "-":
            cause = "its first number could be the day or the year"
            raise _ambiguity(name, match.string, cause, 'format="%y-%m-%d" or "%d-%m-%y"')
        if _N_MONTHS < int(first) <= _LONGEST_MONTH:
            day_first = match.string
        elif int(second) > _N_MONTHS:
            month_first = match.string
        elif int(first) != int(second):
            undecided = match.string
    orders = "dayfirst=True or dayfirst=False"
    if day_first and month_first:
        cause = f"it has the day before the month, and {month_first!r} has the month first"
        raise _ambiguity(name, day_first, cause, f"{orders}, for each part of the column")
    if undecided and not (day_first or month_first):
        raise _ambiguity(name, undecided, "the day or the month could come first", orders)
    return day_first is not None


def _ambiguity(name: str, text: str, cause: str, argument: str) -> ValueError:
    return ValueError(
        f"{name} holds dates whose order is ambiguous, such as {text!r}: {cause}. Convert it with "
        f"pandas.to_datetime and {argument}. {AS_LABELS}"
    )
