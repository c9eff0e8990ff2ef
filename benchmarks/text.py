"""Sparse tables that are too large to make dense, on which the posterior has a shortlist."""

import warnings
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.metrics import generalized_fdp, generalized_power

from . import common

_N_TOPICS = 20
_WORDS_PER_ROW = 40
# A true column is in at least so many rows, and would have this t were it uncorrelated.
_FEWEST_ROWS = 30
_T = 10

CASES = [
    ("topics", "number", 0),
    ("topics", "number", 5),
    ("topics", "number", 30),
    ("topics", "classes", 5),
    ("job titles", "number", 0),
    ("job titles", "number", 5),
]


def topics(rng: np.random.Generator, n_rows: int, n_words: int) -> sparse.csr_array:
    """Count the words of documents. Each has a topic, whose words follow Zipf's law."""
    chances = rng.lognormal(sigma=1.5, size=(_N_TOPICS, n_words)) / np.arange(10, n_words + 10)
    rows = np.arange(n_rows).repeat(_WORDS_PER_ROW)
    words = np.empty(len(rows), dtype=int)
    for topic, own in enumerate(chances):
        is_own = rows % _N_TOPICS == topic
        words[is_own] = rng.choice(n_words, is_own.sum(), p=own / own.sum())
    counts = sparse.csr_array((np.ones(len(rows)), (rows, words)), shape=(n_rows, n_words))
    return counts[rng.permutation(n_rows)]


@lru_cache
def job_titles(folder: Path) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the runs of three to five letters in the loans' job titles, and the centred rates."""
    loans = pd.read_csv(folder / "loans.csv.gz")
    counts = CountVectorizer(analyzer="char_wb", ngram_range=(3, 5)).fit_transform(
        loans["emp_title"].fillna("")
    )
    rates = loans["interest_rate"].to_numpy()
    return sparse.csr_array(counts, dtype=float), (rates - rates.mean()) / rates.std()


def replicate(
    table: str, kind: str, n_true: int, seed: int, folder: Path | None, quick: bool
) -> common.Record:
    """Score one draw."""
    rng = common.generator("text", table, kind, n_true, seed)
    if table == "topics":
        X = topics(rng, 500 if quick else 5000, 30_000)
        errors = (
            rng.logistic(size=X.shape[0]) / 2 if kind == "classes" else rng.normal(size=X.shape[0])
        )
    else:
        X, rates = job_titles(folder)
        errors = rng.permutation(rates)
    true = rng.choice(np.flatnonzero((X > 0).sum(axis=0) >= _FEWEST_ROWS), n_true, replace=False)
    columns = X[:, true].toarray()
    effects = _T * rng.choice([-1, 1], n_true) / columns.std(axis=0) / np.sqrt(len(errors))
    y = columns @ effects + errors
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sets = HypergraphSelector().fit(X, y > 0 if kind == "classes" else y).rejected_sets_
    return {
        "gFDR": generalized_fdp(sets, true),
        "gPower": generalized_power(sets, true) if n_true else 0,
        "warned": common.doubted(caught),
    }


def main() -> None:
    """Print the table."""
    args = common.parser(__doc__, fits=12).parse_args()
    cases = [case for case in CASES if args.data_dir or case[0] == "topics"]
    tasks = [
        {"table": table, "kind": kind, "n_true": n_true, "seed": seed}
        for seed in range(2 if args.quick else args.fits)
        for table, kind, n_true in (cases[1:2] if args.quick else cases)
    ]
    work = partial(replicate, folder=args.data_dir, quick=args.quick)
    runs = common.run_missing(common.output(args, "text.jsonl"), work, tasks, args.jobs)
    rows = [
        {
            "columns": table,
            "y": kind,
            "true": n_true,
            "gFDR": common.mean_and_error(own["gFDR"]),
            "gPower": f"{own['gPower'].mean():.2f}",
            "warned": f"{own['warned'].mean():.0%}",
        }
        for (table, kind, n_true), own in runs.groupby(["table", "kind", "n_true"], sort=False)
    ]
    common.report(args, "text", common.markdown(rows))


if __name__ == "__main__":
    main()
