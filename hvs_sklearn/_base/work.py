"""Running batches of refits through joblib, with optional progress."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

T = TypeVar("T")

# More than the size from which joblib's Dask backend takes an argument to be large.
_LOOKS_LARGE_BYTES = 4096
# A loop that is over within so many seconds shows no bar.
_QUICK = 2

# Whether the running fit shows its progress.
_is_verbose = ContextVar("is_verbose", default=False)


def watched(items: Sequence[T], label: str) -> Iterable[T]:
    """Show a bar over the items if the running fit is verbose, and they take long."""
    if not _is_verbose.get() or len(items) < 2:
        return items
    return tqdm(items, desc=label, unit="batch", leave=False, delay=_QUICK)


class Shared:
    """Data that every batch needs."""

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends an argument once, not with each task, if it looks large.
        arrays = [value for value in vars(self).values() if isinstance(value, np.ndarray)]
        return _LOOKS_LARGE_BYTES + sum(array.nbytes for array in arrays)


class Work(NamedTuple):
    """How to run long work. Batches never depend on it, so neither do results."""

    n_jobs: int | None = None
    verbose: int = 0
    local: bool = False

    def progress(self, items: Iterable[T], total: int, label: str) -> Iterable[T]:
        """Show a progress bar over the items if asked to."""
        if not self.verbose:
            return items
        return tqdm(items, total=total, desc=label, unit="batch", leave=False)

    @contextmanager
    def stages(self, total: int) -> Iterator[Callable[[str], None]]:
        """Yield a function to call as each stage begins."""
        if not self.verbose:
            yield lambda label: None
            return
        with tqdm(total=total, unit="stage") as bar:

            def begin(label: str) -> None:
                bar.update(1 if bar.desc else 0)
                bar.set_description(label)

            before = _is_verbose.set(True)
            try:
                yield begin
            finally:
                _is_verbose.reset(before)
            begin("Done")

    def map(
        self,
        function: Callable[[Any, Any], T],
        shared: Shared,
        batches: Sequence[Any],
        prefer: str | None = None,
        label: str = "Refitting",
    ) -> list[T]:
        """Return ``function(shared, batch)`` for each batch."""
        if self.local:
            return [function(shared, b) for b in self.progress(batches, len(batches), label)]
        try:
            parallel = Parallel(self.n_jobs, prefer=prefer, return_as="generator")
        except ValueError:
            # Some backends cannot stream results, and the bar then fills at the end.
            parallel = Parallel(self.n_jobs, prefer=prefer)
        results = parallel(delayed(function)(shared, batch) for batch in batches)
        return list(self.progress(results, len(batches), label))
