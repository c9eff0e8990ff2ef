"""susieR's credible sets, from one R process that stays open."""

import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

# Each request is a line with a file of y and X, its rows, its columns and the most effects.
_SERVER = """
suppressMessages(library(susieR))
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  fields <- strsplit(line, "\\t")[[1]]
  sizes <- as.integer(fields[-1])
  table <- matrix(readBin(fields[1], "double", sizes[1] * sizes[2]), sizes[1], byrow = TRUE)
  fit <- suppressMessages(suppressWarnings(susie(table[, -1], table[, 1], L = sizes[3])))
  cat(sapply(fit$sets$cs, paste, collapse = ",", simplify = FALSE) |> unlist(), "\\n")
  flush(stdout())
}
"""
# susieR's default for the most effects.
_FEWEST_EFFECTS = 10


@cache
def has_susie() -> bool:
    """Tell whether R and susieR are installed."""
    if shutil.which("Rscript") is None:
        return False
    check = ["Rscript", "-e", 'quit(status = !nzchar(system.file(package = "susieR")))']
    return subprocess.run(check, capture_output=True).returncode == 0


@cache
def _server() -> tuple[subprocess.Popen, tempfile.TemporaryDirectory]:
    """Start R. It ends when this process does, as its input then closes."""
    folder = tempfile.TemporaryDirectory()
    script = Path(folder.name, "server.R")
    script.write_text(_SERVER)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(["Rscript", script], text=True, bufsize=1, **pipes), folder


def credible_sets(X: np.ndarray, y: np.ndarray, n_true: int) -> list[tuple[int, ...]]:
    """Return the 95% credible sets under susieR's defaults, with room for every true column."""
    process, folder = _server()
    table = np.column_stack([y, X]).astype(float)
    path = Path(folder.name, "table")
    table.tofile(path)
    print(path, *table.shape, max(n_true, _FEWEST_EFFECTS), sep="\t", file=process.stdin)
    answer = process.stdout.readline()
    if not answer:
        raise RuntimeError("R stopped without an answer.")
    return [tuple(int(column) - 1 for column in each.split(",")) for each in answer.split()]
