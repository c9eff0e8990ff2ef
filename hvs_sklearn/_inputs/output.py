"""Handing back the kept columns of a frame, each with its own type."""

from typing import Any

import numpy as np
import pandas as pd

from .._base.typing import Mask
from .containers import as_series, frame_names, is_frame, library_of


def stays_a_frame(X: Any, keep: Mask, has_labels: bool, output: str) -> bool:
    """Tell whether `kept_frame` is needed, as scikit-learn would pass X through one array.

    ``output`` is the setting of ``set_output``. Where it asks for a frame, scikit-learn itself
    leaves a pandas frame whole.
    """
    if not is_frame(X):
        return False
    would_lose_types = output != "default" and not isinstance(X, pd.DataFrame) and keep.any()
    return bool(has_labels or would_lose_types)


def kept_frame(X: Any, keep: Mask, output: str) -> Any:
    """Return some of a frame's columns, in a frame that ``set_output`` will leave as it is."""
    if isinstance(X, pd.DataFrame):
        return X.loc[:, keep].copy()
    names = np.array(frame_names(X), dtype=object)
    if library_of(X) == "pyarrow":
        kept = X.select(names[keep].tolist())
        columns = kept.columns
    else:
        kept = X.drop(names[~keep].tolist())
        columns = kept.get_columns()
    if output == "polars" and library_of(X) == "pyarrow":
        import polars

        return polars.from_arrow(kept)
    if output == "pandas":
        converted = dict(zip(names[keep], map(_to_pandas, columns), strict=True))
        return pd.DataFrame(converted, index=range(len(X)))
    return kept


def _to_pandas(column: Any) -> pd.Series:
    """Convert a polars or Arrow column, to a nullable type if its gaps need one."""
    from_polars = library_of(column) == "polars"
    if from_polars and column.dtype.is_decimal():
        return pd.Series(column.to_list(), dtype=object)
    converted = as_series(column).infer_objects()
    if not converted.hasnans:
        return converted
    # Gaps turn integers into floats, and booleans into objects.
    without_gaps = column.drop_nulls() if from_polars else column.drop_null()
    complete = as_series(without_gaps).infer_objects()
    if complete.dtype.kind not in "biu":
        return converted
    values = column.to_list() if from_polars else column.to_pylist()
    return pd.Series(values, dtype=complete.convert_dtypes().dtype)
