"""Gathering everything that is wrong with the input into one error."""

from collections.abc import Iterator
from contextlib import contextmanager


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
