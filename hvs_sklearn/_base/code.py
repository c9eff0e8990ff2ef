"""Writing a parameter's value as code that makes it again."""

import inspect
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# Longer code would bury a message: a rule of thumb.
_LONGEST = 1000
# Objects from these modules keep each parameter as an attribute of the same name.
_MODULES = ("sklearn.model_selection", "hvs_sklearn.sizing")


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
