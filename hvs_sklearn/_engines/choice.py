"""The list of engines, and the way from the ``screening`` argument to one of them."""

from typing import Any

from .._base.memory import check_room
from .._problem import Problem, Settings
from ..backends._choice import is_foreign
from .double.engine import DoubleEngine
from .full.engine import FullEngine
from .protocol import Engine
from .sparse.engine import SparseEngine
from .split.engine import SplitEngine

# "auto" takes the first that suits the problem and can serve it.
ENGINES: tuple[Engine, ...] = (
    SparseEngine(),
    FullEngine(),
    SplitEngine(),
    DoubleEngine(),
)
_NAMED = {engine.name: engine for engine in ENGINES}
SCREENINGS = ("auto", *_NAMED)


def check_width(X: Any, settings: Settings) -> None:
    """Refuse a table that is too large for its engine, before it is read."""
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) != 2 or is_foreign(settings.test):
        return
    n_rows, n_columns = shape
    if settings.screening != "auto":
        possible = [_NAMED[settings.screening]]
    else:
        # The engine is not known until the table has been read, so any that could serve will do.
        has_rows = n_rows >= n_columns + 2
        possible = [_NAMED[None]] if has_rows else [_NAMED["sparse"], _NAMED["double"]]
    limit = max(engine.most_columns for engine in possible)
    if n_columns > limit:
        raise ValueError(
            f"X has {n_columns:,} columns, over the limit of {limit:,}. Use "
            'screening="split", or first drop columns by a rule that ignores y, such as '
            "sklearn.feature_selection.VarianceThreshold."
        )
    check_room(
        n_rows * n_columns * min(engine.n_copies for engine in possible),
        f"A table of {n_rows:,} rows and {n_columns:,} columns is made dense, and so",
        "First drop columns by a rule that ignores y, such as "
        "sklearn.feature_selection.VarianceThreshold or a vectoriser's min_df.",
    )


def choose_engine(problem: Problem) -> Engine:
    """Return the engine that was named or, under "auto", the best that can serve."""
    screening = problem.settings.screening
    if screening == "auto":
        wanted = [engine for engine in ENGINES if engine.suits(problem)]
    else:
        wanted = [_NAMED[screening]]
    for engine in wanted:
        if engine.refusal(problem) is None:
            return engine
    # The full model is weak on so few rows, but it is valid, and serves every test and response.
    if screening == "auto" and problem.has_rows_for_all_columns:
        return _NAMED[None]
    raise ValueError(wanted[0].refusal(problem))
