"""Time against the number of rows, and memory on a memory-mapped array."""

import tempfile
from pathlib import Path

import numpy as np

from hvs_sklearn.datasets import make_correlated_regression

from . import common
from .speed import best_times, fit, peak_bytes


def mapped_data(path: Path, n_rows: int, n_columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Write correlated columns to a file in ten parts, and map it read-only."""
    X = np.lib.format.open_memmap(path, "w+", float, (n_rows, n_columns))
    for seed, part in enumerate(np.split(X, 10)):
        part[:] = make_correlated_regression(len(part), n_columns, random_state=seed)[0]
    X.flush()
    y = X[:, ::10].sum(axis=1) + np.random.default_rng(0).normal(size=n_rows)
    return np.load(path, mmap_mode="r"), y


def tenfold(name: str, X: np.ndarray, y: np.ndarray) -> common.Record:
    """Time a fit on all the rows against one on a tenth of them."""
    few = len(y) // 10
    short, long = best_times(2, fit(X[:few], y[:few]), fit(X, y))
    case = f"{name}, {len(y):,} × {X.shape[1]}"
    return {
        "case": case,
        "measure": "time / time on a tenth of the rows",
        "ratio": f"{long / short:.1f}",
    }


def main() -> None:
    """Print the table."""
    args = common.parser(__doc__).parse_args()
    n, p = (20_000, 20) if args.quick else (1_000_000, 200)
    with tempfile.TemporaryDirectory() as folder:
        X, y = mapped_data(Path(folder) / "X.npy", n, p)
        rows = [tenfold("Gaussian, memory-mapped", X, y)]
        share = f"{peak_bytes(fit(X, y)) / X.nbytes:.3f}"
        rows.append(rows[0] | {"measure": "peak allocation / size of X", "ratio": share})
        del X
    X, y, _ = make_correlated_regression(n // 10, p // 4, response="logistic", random_state=0)
    rows.append(tenfold("logistic", X, y))
    common.report(args, "scale", common.markdown(rows))


if __name__ == "__main__":
    main()
