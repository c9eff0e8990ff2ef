"""Command line, resumable runs and tables, shared by the benchmarks."""

import argparse
import json
import os
import platform
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from joblib import Parallel, delayed

from hvs_sklearn import AssumptionWarning

Record = dict[str, Any]


def parser(description: str | None, fits: int | None = None) -> argparse.ArgumentParser:
    """Return a parser with the options that every benchmark takes, and any default for --fits."""
    options = argparse.ArgumentParser(description=description)
    if fits is not None:
        options.add_argument("--fits", type=int, default=fits, help="fits in each cell")
    options.add_argument("--quick", action="store_true", help="a tiny run that checks function")
    options.add_argument("--data-dir", type=Path, help="folder of the public data files")
    options.add_argument("--out", type=Path, default=Path("benchmarks/results"))
    options.add_argument("--jobs", type=int, default=1, help="replicates to run at once")
    return options


def needs_data(description: str | None) -> argparse.Namespace:
    """Parse the options of a benchmark that cannot run without the public data."""
    options = parser(description)
    args = options.parse_args()
    if args.data_dir is None or not args.data_dir.is_dir():
        options.error("--data-dir must name the folder of data files; see docs/how/benchmarks.md")
    return args


def output(args: argparse.Namespace, name: str) -> Path:
    """Return where to write a file. Quick runs are kept apart from real ones."""
    folder = args.out / "quick" if args.quick else args.out
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def generator(*key: Any) -> np.random.Generator:
    """Return a random stream that depends on the key alone."""
    return np.random.default_rng([zlib.crc32(str(part).encode()) for part in key])


def read_log(path: Path) -> list[Record]:
    """Return the records of a log, less any line that an interruption cut short."""
    records = []
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            records.append(json.loads(line))
        except json.JSONDecodeError:
            continue
    return records


def run_missing(
    path: Path, work: Callable[..., Record], tasks: list[Record], jobs: int
) -> pd.DataFrame:
    """Log ``work(**task)`` for each task not yet in the log, and return the tasks' records."""
    fields = list(tasks[0])

    def key(record: Record) -> tuple[Any, ...]:
        return tuple(record[field] for field in fields)

    done = {key(record) for record in read_log(path)}
    todo = [task for task in tasks if key(task) not in done]
    results = Parallel(jobs, return_as="generator")(delayed(work)(**task) for task in todo)
    for task, result in zip(todo, results, strict=True):
        with path.open("a") as log:
            # The leading newline ends a line that an interruption left open.
            log.write("\n" + json.dumps(task | result))
    records = {key(record): record for record in read_log(path)}
    return pd.DataFrame([records[key(task)] for task in tasks])


def doubted(caught: list[warnings.WarningMessage]) -> bool:
    """Tell whether a fit gave an AssumptionWarning."""
    return any(each.category is AssumptionWarning for each in caught)


def mean_and_error(values: Any, digits: int = 3) -> str:
    """Format a mean with its standard error."""
    values = pd.Series(values)
    return f"{values.mean():z.{digits}f} ± {values.sem():.{digits}f}"


def with_and_without_signal(case: str, runs: pd.DataFrame) -> Record:
    """Summarise a case's fits, in some of which a signal was ``planted``."""
    planted = runs[runs["planted"]]
    return {
        "case": case,
        "gFDR, no signal": mean_and_error(runs[~runs["planted"]]["gFDR"]),
        "gFDR, signal": mean_and_error(planted["gFDR"]),
        "gPower": f"{planted['gPower'].mean():.2f}",
        "warned": f"{runs['warned'].mean():.1%}",
    }


def markdown(rows: Any) -> str:
    """Format records as a Markdown table."""
    table = pd.DataFrame(rows).fillna("")
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def report(args: argparse.Namespace, name: str, *sections: str) -> None:
    """Print a report with its hardware and libraries, and save it as Markdown."""
    machine = (
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, scikit-learn {sklearn.__version__}\n"
    )
    text = "\n".join([*sections, machine])
    output(args, f"{name}.md").write_text(text, encoding="utf-8")
    print(text)
