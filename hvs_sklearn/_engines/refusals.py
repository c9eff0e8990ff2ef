"""The refusals that several engines share. Each takes the engine's name, to start a sentence."""

from .._inputs.vectors import FOR_ONE_GROUPING
from .._problem import Problem

# An engine of small models needs this many rows beyond the covariates: for an intercept, a tested
# column, and the six rows that allow one more. With fewer, a prior would decide and not the data.
_FEWEST_ROWS = 8


def refusal_of_crossing(problem: Problem, engine: str) -> str | None:
    """Refuse two groupings that cross, for an engine that has room for one at most."""
    if problem.sample.crossing is None or problem.offers.groups == "ignored":
        return None
    full_model = "Use screening=None, or " if problem.has_rows_for_all_columns else "Instead, "
    return f"{engine} cannot serve two groupings that cross. {full_model}{FOR_ONE_GROUPING}."


def refusal_of_small_models(problem: Problem, engine: str, obstacle: str | None) -> str | None:
    """Refuse crossed groupings, any ``obstacle`` that the engine has named, and too few rows."""
    if (crossed := refusal_of_crossing(problem, engine)) is not None:
        return crossed
    sample = problem.sample
    n_rows = sample.frequencies.sum()
    shape = f"{n_rows:g} rows (samples) for {sample.n_varying} columns"
    if obstacle is not None:
        way_out = 'Use screening=None or screening="split".'
        if not problem.has_rows_for_all_columns:
            way_out = f'Nor can the full model, with {shape}. Use screening="split".'
        return f"{engine} cannot serve {obstacle}. {way_out}"
    n_covariates = len(problem.design.forced)
    needed = _FEWEST_ROWS + n_covariates
    if n_rows < needed:
        fewer = ", or put fewer columns in always_include" if n_covariates else ""
        return f"Too few rows: {shape}. {engine} needs {needed}. Add rows{fewer}."
    return None
