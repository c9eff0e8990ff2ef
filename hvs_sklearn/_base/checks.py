"""Checks on arguments, with messages that name the way out, and one error for all that fail."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .typing import Floats, Seed

# A generator is seeded by four draws of 31 bits, which is near the 128 bits that NumPy advises.
_SEED_DRAWS = 4
_SEED_LIMIT = 2**31 - 1


def check_option(name: str, value: Any, options: Collection[Any], also: str = "") -> None:
    """Require one of ``options``. ``also`` describes any other accepted form."""
    if not (isinstance(value, str | None) and value in options):
        valid = ", ".join(map(repr, options)) + (f", or {also}" if also else "")
        raise ValueError(f"{name} must be one of {valid}; got {value!r}.")


def check_integer(name: str, value: Any, minimum: int) -> None:
    """Require an integer of at least ``minimum``."""
    if not is_integer(value):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}.")


def check_flag(name: str, value: Any) -> None:
    """Require a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")


def check_fdr(fdr: Any) -> None:
    """Require a level strictly between 0 and 1."""
    message = f"fdr must be a number strictly between 0 and 1, such as 0.05; got {fdr!r}."
    if not isinstance(fdr, Real):
        raise TypeError(message)
    if not 0 < float(fdr) < 1:
        raise ValueError(message)


def is_integer(value: Any) -> bool:
    """Tell whether ``value`` is an integer other than a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_collection(value: Any) -> bool:
    """Tell whether ``value`` holds items, which a string is not taken to do."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def as_generator(random_state: Seed) -> np.random.Generator:
    """Accept a NumPy generator or anything that scikit-learn takes as a seed."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    seed = check_random_state(random_state).randint(_SEED_LIMIT, size=_SEED_DRAWS)
    return np.random.default_rng(seed)


def shortlist(items: Iterable[Any], limit: int = 8) -> str:
    """Quote the first few items for a message."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def check_pvalues(pvalues: Any, n_sets: int, source: str) -> Floats:
    """Require one number in [0, 1] per set."""
    try:
        values = np.array(pvalues, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{source} must give p-values as numbers: {error}") from error
    if values.shape != (n_sets,):
        raise ValueError(
            f"{source} must give one p-value per set: expected length {n_sets}, "
            f"got shape {values.shape}."
        )
    bad = np.flatnonzero(~((values >= 0) & (values <= 1)))
    if len(bad):
        raise ValueError(
            f"{source} must give p-values in [0, 1], without NaN, but the one at position "
            f"{bad[0]} is {values[bad[0]]}. Use 1 for a test that failed."
        )
    return values


class Complaints:
    """The errors of steps that do not depend on each other."""

    def __init__(self) -> None:
        self._errors: list[Exception] = []

    @contextmanager
    def noted(self) -> Iterator[None]:
        """Keep any error that bad input causes in the block, and go on after it."""
        try:
            yield
        except _SeveralProblemsError as error:
            self._errors += error.causes
        except (TypeError, ValueError) as error:
            self._errors.append(error)

    def raise_any(self) -> None:
        """Raise the one error as it was, or several as a list."""
        if len(self._errors) == 1:
            raise self._errors[0]
        if self._errors:
            lines = "".join(f"\n- {error}" for error in self._errors)
            several = _SeveralProblemsError(f"The data have {len(self._errors)} problems:{lines}")
            several.causes = self._errors
            raise several


class _SeveralProblemsError(ValueError):
    causes: list[Exception]
