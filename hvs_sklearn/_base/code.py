"""Writing a remedy as code that runs as it stands, with the user's own settings in it.

That code expects the arguments of ``fit`` under their own names.
"""

import inspect
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .diagnostic import BackendRecipe, Refit, Step

# Longer code would bury a message: a rule of thumb.
_LONGEST = 1000
# Objects from these modules keep each parameter as an attribute of the same name.
_MODULES = ("sklearn.model_selection", "hvs_sklearn.sizing")


class _StepCode(NamedTuple):
    """Templates of the lines that come before the fit, and what they change in its call."""

    lines: tuple[str, ...] = ()
    # The code of each argument of ``fit`` that changes, or None to leave it out.
    arguments: Mapping[str, str | None] = {}
    # Settings that name the columns, and so do not apply to other ones.
    voids: tuple[str, ...] = ()


_STEPS = {
    Step.GROUP_COPIES: _StepCode(
        ("_, copies = numpy.unique({array}.astype(str), axis=0, return_inverse=True)",),
        {"groups": "copies.ravel()"},
    ),
    Step.GROUP_STRETCHES: _StepCode(
        ("starts = {starts}",), {"groups": "numpy.digitize(numpy.arange(len(y)), starts)"}
    ),
    Step.GROUP_EACH_ROW: _StepCode(arguments={"groups": "numpy.arange(len(y))"}),
    Step.DROP_WEIGHTS: _StepCode(arguments={"sample_weight": None}),
    Step.WEIGHTS_AS_SHARES: _StepCode(
        arguments={"sample_weight": "sample_weight / numpy.sum(sample_weight)"}
    ),
    Step.PREWHITEN: _StepCode(
        (
            "table = numpy.column_stack([X, y]).astype(float)",
            "steps = table[1:] - {autocorrelation:.2f} * table[:-1]",
            'X_steps = pandas.DataFrame(steps[:, :-1], columns=getattr(X, "columns", None))',
        ),
        {"X": "X_steps", "y": "steps[:, -1]"},
    ),
    Step.MERGE_COLUMNS: _StepCode(
        (
            "from sklearn.cluster import FeatureAgglomeration",
            "merged = FeatureAgglomeration({n_merged}).fit_transform(X)",
        ),
        {"X": "merged"},
        voids=("sets", "feature_groups", "always_include"),
    ),
}


def remedy_code(remedy: Refit, facts: Mapping[str, Any]) -> str:
    """Write the statements that make the fit, and leave it in ``selector``."""
    call = remedy.call
    steps = [_STEPS[step] for step in remedy.steps]
    lines = []
    # Of the tests in remedies, only the moderated one without lags reads a table in chunks.
    if call.is_on_cluster and remedy.test != BackendRecipe("LinearTest", {"cov_type": "moderated"}):
        lines.append("# This needs the table in memory. If it cannot fit, take fewer rows first.")
        lines.append("X = X.compute()")
    array = "X.toarray()" if call.is_sparse else "numpy.asarray(X)"
    lines += [line.format(array=array, **facts) for step in steps for line in step.lines]

    void = {name for step in steps for name in step.voids}
    kept = _kept_settings(remedy)
    codes = {name: None if name in void else as_code(kept[name]) for name in kept}
    if left_out := [name for name, code in codes.items() if code is None]:
        lines.append(f"# Add your own {', '.join(left_out)} to the next line.")
    settings = {name: code.text for name, code in codes.items() if code}
    lines.append(f"selector = HypergraphSelector({_keywords(_test_setting(remedy) | settings)})")

    arguments: dict[str, str | None] = {name: name for name in ("X", "y", *call.arguments)}
    for step in steps:
        arguments.update(step.arguments)
    lines.append(f"selector.fit({arguments.pop('X')}, {arguments.pop('y')}")
    lines[-1] += f", {_keywords(arguments)})" if any(arguments.values()) else ")"

    used = [name for name in ("numpy", "pandas") if any(f"{name}." in line for line in lines)]
    imports = [f"import {name}" for name in used]
    imports += [line for code in codes.values() if code for line in code.imports]
    imports.append("from hvs_sklearn import HypergraphSelector")
    if isinstance(remedy.test, BackendRecipe):
        imports.append(f"from hvs_sklearn.backends import {remedy.test.name}")
    return "\n".join([*imports, *lines])


def _test_setting(remedy: Refit) -> dict[str, str]:
    test = remedy.test
    if isinstance(test, str):
        return {"test": f'"{test}"'}
    arguments = {name: repr(value).replace("'", '"') for name, value in test.arguments.items()}
    return {"test": f"{test.name}({_keywords(arguments)})"}


def _kept_settings(remedy: Refit) -> dict[str, Any]:
    """Return the user's settings, but for the test and any engine that the remedy rules out."""
    kept = {name: value for name, value in remedy.call.settings.items() if name != "test"}
    # Only the full model and the split serve every test. "auto" takes others where they do.
    serving = (None, "split") if remedy.split_if_wide else (None,)
    if kept.get("screening") not in serving:
        del kept["screening"]
    if remedy.split_if_wide and remedy.call.is_wide:
        kept["screening"] = "split"
        kept.setdefault("random_state", 0)
    return kept


def _keywords(values: Mapping[str, str | None]) -> str:
    return ", ".join(f"{name}={code}" for name, code in values.items() if code is not None)


class Code(NamedTuple):
    """An expression, and the statements that import what it names."""

    text: str
    imports: tuple[str, ...] = ()


class _UnwritableError(Exception):
    """No short code makes this value."""


def changed_parameters(estimator: Any, kind: type) -> dict[str, Any]:
    """Return the estimator's values for those parameters of its class that are not the defaults."""
    changed = {}
    for name, parameter in inspect.signature(kind).parameters.items():
        value = getattr(estimator, name)
        if type(value) is not type(parameter.default) or value != parameter.default:
            changed[name] = value
    return changed


def as_code(value: Any) -> Code | None:
    """Write plain data, a splitter or a sizing. Return None for others, and for long ones."""
    imports: list[str] = []
    try:
        text = _write(value, imports)
    except _UnwritableError:
        return None
    return Code(text, tuple(imports)) if len(text) <= _LONGEST else None


def _write(value: Any, imports: list[str]) -> str:
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return f'float("{value}")'
    if value is None or type(value) in (bool, int, float, str, range):
        return repr(value)
    if isinstance(value, Mapping):
        items = [f"{_write(key, imports)}: {_write(item, imports)}" for key, item in value.items()]
        return "{" + ", ".join(items) + "}"
    if isinstance(value, list | tuple | set | frozenset) and len(value) <= _LONGEST:
        text = ", ".join(_write(item, imports) for item in value)
        if isinstance(value, tuple):
            return f"({text},)" if len(value) == 1 else f"({text})"
        return f"[{text}]"
    return _write_object(value, imports)


def _write_object(value: Any, imports: list[str]) -> str:
    kind = type(value)
    module = next((name for name in _MODULES if kind.__module__.startswith(name)), None)
    names = inspect.signature(kind).parameters if module else {}
    if module is None or not all(hasattr(value, name) for name in names):
        raise _UnwritableError
    imports.append(f"from {module} import {kind.__name__}")
    arguments = [f"{name}={_write(getattr(value, name), imports)}" for name in names]
    return f"{kind.__name__}({', '.join(arguments)})"
