"""The list of engines, and the way from the ``screening`` argument to one of them."""

from typing import Any

from .._problem import Problem, Settings
from ..backends._choice import is_foreign
from .double.engine import DoubleEngine
from .full.engine import FullEngine
from .protocol import Engine
from .sparse.engine import SparseEngine
from .split.engine import SplitEngine

# "auto" takes the first that suits the problem and can serve it.
ENGINES: tuple[Engine, ...] = (
    FullEngine(),
    SplitEngine(),
    SparseEngine(),
    DoubleEngine(),
)
_NAMED = {engine.name: engine for engine in ENGINES}
SCREENINGS = ("auto", *_NAMED)


def check_width(X: Any, settings: Settings) -> None:
    """Refuse a table that is too wide for its engine, before it is read."""
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) != 2 or is_foreign(settings.test):
        return
    # Under "auto", the engine is not known until the table has been read.
    possible = ENGINES if settings.screening == "auto" else [_NAMED[settings.screening]]
    limit = min(engine.most_columns for engine in possible)
    if shape[1] > limit:
        raise ValueError(
            f"X has {shape[1]:,} columns, over the limit of {limit:,}. Use "
            'screening="split", or first drop columns by a rule that ignores y, such as '
            "sklearn.feature_selection.VarianceThreshold."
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
    if screening == "auto" and problem.has_rows_for_all_columns:
        return _NAMED[None]
    raise ValueError(wanted[0].refusal(problem))
