"""The list of engines, and the way from the ``screening`` argument to one of them."""

from typing import Any

from scipy import sparse

from .._algebra.chunks import is_on_cluster
from .._base.batches import check_room
from .._base.diagnostic import Diagnostic
from .._base.typing import Edge
from .._inputs.containers import IF_IT_FITS, is_lazy
from .._problem import Problem, Settings
from ..backends._choice import is_foreign
from .double import DoubleEngine
from .full import FullEngine
from .protocol import Engine
from .spike_and_slab.engine import SpikeAndSlabEngine, suggest_sparse
from .split.engine import SplitEngine

# "auto" takes the first that suits the problem and can serve it.
ENGINES: tuple[Engine, ...] = (
    SpikeAndSlabEngine(),
    FullEngine(),
    SplitEngine(),
    DoubleEngine(),
)
_NAMED = {engine.name: engine for engine in ENGINES}
SCREENINGS = ("auto", *_NAMED)

_FEWER_COLUMNS = (
    "drop columns by a rule that ignores y, such as "
    "sklearn.feature_selection.VarianceThreshold or a vectoriser's min_df"
)


def check_width(X: Any, settings: Settings) -> None:
    """Refuse a dense table that is too wide for any engine that could serve it, before reading."""
    shape: Any = () if is_lazy(X) or sparse.issparse(X) else getattr(X, "shape", ())
    if len(shape) != 2 or is_foreign(settings.test):
        return
    n_rows, n_columns = shape
    if settings.screening != "auto":
        _check_columns(_NAMED[settings.screening], n_columns)
    elif n_rows < n_columns + 2:
        _check_columns(_NAMED["sparse"], n_columns)


def choose_engine(problem: Problem) -> Engine:
    """Return the engine that was named or, under "auto", the best that can serve."""
    if is_on_cluster(problem.sample.X):
        _check_runs_by_blocks(problem)
    engine = _NAMED[None] if _needs_full_model(problem) else _first_that_serves(problem)
    _check_size(engine, problem)
    return engine


def suggest_engine(problem: Problem, used: Engine, rejected_sets: list[Edge]) -> Diagnostic | None:
    """Name an engine that is likely to find more, or narrower sets, than the one that was used."""
    if used is not _NAMED[None] or _needs_full_model(problem):
        return None
    return suggest_sparse(problem, rejected_sets)


def _needs_full_model(problem: Problem) -> bool:
    """Tell a table that no other engine can read: one on a cluster, or with a large category."""
    return is_on_cluster(problem.sample.X) or problem.sample.levels is not None


def _first_that_serves(problem: Problem) -> Engine:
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


def _check_runs_by_blocks(problem: Problem) -> None:
    """Refuse a fit on a cluster that asks for something which needs all the rows at once."""
    sample = problem.sample
    screening = problem.settings.screening
    obstacle = None
    if screening not in ("auto", None):
        obstacle = f'screening="{screening}"'
    elif not problem.has_rows_for_all_columns:
        obstacle = "more columns than rows"
    elif sample.response.n_responses > 1:
        obstacle = "several responses"
    elif sample.has_fractional_weights and not problem.offers.reads_chunks:
        obstacle = "sampling weights"
    elif problem.offers.groups in ("intercepts", "clusters"):
        obstacle = "groups"
    elif not problem.offers.reads_chunks:
        obstacle = f"test={problem.backend.public!r}"
    if obstacle is not None:
        raise ValueError(
            f"A Dask table cannot be fitted with {obstacle}, which would gather it. Only the full "
            f"model's linear and GLM tests of independent rows run block by block. {IF_IT_FITS} "
            "Otherwise pass a sample of its rows."
        )


def _check_columns(engine: Engine, n_columns: int) -> None:
    if n_columns > engine.most_columns:
        raise ValueError(
            f"X has {n_columns:,} columns, over the limit of {engine.most_columns:,}. Use "
            f'screening="split", or first {_FEWER_COLUMNS}.'
        )


def _check_size(engine: Engine, problem: Problem) -> None:
    """Refuse a table that is too large for the engine, before any long work."""
    n_rows, n_columns = engine.shape_held(problem)
    _check_columns(engine, n_columns)
    way_out = f"Use fewer rows, or first {_FEWER_COLUMNS}."
    posterior = _NAMED["sparse"]
    is_smaller = posterior.cells_needed(problem) < engine.cells_needed(problem)
    if is_smaller and posterior.refusal(problem) is None and not _needs_full_model(problem):
        way_out = f'screening="sparse" needs less. Or {_FEWER_COLUMNS}.'
    check_room(
        engine.cells_needed(problem), f"A fit of {n_rows:,} rows and {n_columns:,} columns", way_out
    )
