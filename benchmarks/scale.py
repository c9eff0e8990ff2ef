"""How time and memory grow with the table, and what is allocated of one that is not in memory."""

import resource
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hvs_sklearn.datasets import make_correlated_regression

from . import common
from .large_tables import sparse_text, with_category
from .speed import best_times, fit, peak_bytes

Table = tuple[Any, np.ndarray]


def mapped_data(path: Path, n_rows: int, n_columns: int) -> Table:
    """Write correlated columns to a file in ten parts, and map it read-only."""
    X = np.lib.format.open_memmap(path, "w+", float, (n_rows, n_columns))
    for seed, part in enumerate(np.split(X, 10)):
        part[:] = make_correlated_regression(len(part), n_columns, random_state=seed)[0]
    X.flush()
    y = X[:, ::10].sum(axis=1) / 4 + np.random.default_rng(0).logistic(size=n_rows)
    return np.load(path, mmap_mode="r"), y


def tenfold(case: str, small: Table, large: Table) -> common.Record:
    """Compare a fit with one on a tenth of the rows, the levels or the non-zeros."""
    peaks = [peak_bytes(fit(*table)) for table in (small, large)]
    short, long = best_times(1, fit(*small), fit(*large))
    X, _ = large
    return {
        "case": case,
        "time": f"{long / short:.1f}",
        "memory": f"{peaks[1] / peaks[0]:.1f}",
        "peak over the size of X": f"{peaks[1] / X.nbytes:.2f}" if isinstance(X, np.memmap) else "",
    }


def _peak_resident() -> int:
    """Return the most that this process has held, in bytes as Linux counts them."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def on_a_cluster(n_rows: int, n_columns: int) -> common.Record:
    """Measure how much the busiest process grows, in a fit of a table that is never stored."""
    import dask.array as da
    from distributed import Client, LocalCluster

    X = da.random.default_rng(0).random((n_rows, n_columns), chunks=(n_rows // 40, -1))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        y = (X[:, 0] + 4 * (X[:, 1] - 0.5) ** 2).compute() + np.random.default_rng(0).normal(
            size=n_rows
        )
        # A small fit first lets every process import what it needs.
        fit(X[:1000, :3], y[:1000])()
        before = [_peak_resident(), *client.run(_peak_resident).values()]
        fit(X, y)()
        after = [_peak_resident(), *client.run(_peak_resident).values()]
    growth = np.subtract(after, before).max() / X.nbytes
    case = f"Dask array of {n_rows:,} × {n_columns}, two workers"
    return {"case": case, "time": "", "memory": "", "peak over the size of X": f"{growth:.2f}"}


def main() -> None:
    """Print the table."""
    args = common.parser(__doc__).parse_args()
    warnings.simplefilter("ignore", UserWarning)
    shrink = 50 if args.quick else 1
    n, p = 1_000_000 // shrink, 20 if args.quick else 100
    # This comes first, while the process is still small.
    rows = [on_a_cluster(n, p)]
    with tempfile.TemporaryDirectory() as folder:
        X, y = mapped_data(Path(folder) / "X.npy", n, p)
        for name, response in (("a number", y), ("two classes", y > 0)):
            case = f"rows: {name}, memory map of {n:,} × {p}"
            rows.append(tenfold(case, (X[: n // 10], response[: n // 10]), (X, response)))
        del X
    n = 100_000 // shrink
    largest = with_category(n, n * 4 // 10)
    case = f"{n:,} rows, {n * 4 // 10:,} levels"
    rows.append(tenfold(f"levels: {case}", with_category(n, n * 4 // 100), largest))
    rows.append(tenfold(f"rows and levels: {case}", with_category(n // 10, n * 4 // 100), largest))
    n, p = 20_000 // shrink, 30_000 // shrink
    text = sparse_text(n, p, 0.002)
    rows.append(tenfold(f"rows: sparse, {n:,} × {p:,}", sparse_text(n // 10, p, 0.002), text))
    rows.append(tenfold("non-zeros: the same, at 2%", text, sparse_text(n, p, 0.02)))
    common.report(args, "scale", common.markdown(rows))


if __name__ == "__main__":
    main()
