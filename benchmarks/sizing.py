"""The samplers' error against exact counts, on rejected graphs from the paper's scenarios."""

import numpy as np

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.datasets import make_correlated_regression
from hvs_sklearn.sizing import ImportanceSizing, NestedSizing

from . import common
from .scenarios import STRUCTURES

SCENARIOS = ["common 0.9", "clustered 0.6-0.9", "AR(1) 0.9", "AR(1) 0.99", "spatial 0.1"]


def errors(structure: str, sets: str, seed: int, quick: bool) -> list[float]:
    """Return σ, the errors of Algorithms 1 and 2, and the relative error of a sampled fit."""
    n, p = (200, 20) if quick else (1000, 300)
    rng = common.generator("sizing", structure, seed)
    X, y, _ = make_correlated_regression(n, p, random_state=rng, **STRUCTURES[structure])
    exact = HypergraphSelector(sets=sets, sizing="exact", nonlinear=False).fit(X, y)
    sampled = HypergraphSelector(
        sets=sets, sizing="sampled", nonlinear=False, random_state=seed
    ).fit(X, y)
    size, edges = exact.n_discoveries_, exact.rejected_sets_
    return [
        size,
        ImportanceSizing().size(edges, seed).value - size,
        NestedSizing().sizes(edges, seed)[-1].value - size,
        100 * (sampled.n_discoveries_ / size - 1),
    ]


def main() -> None:
    """Print the table."""
    args = common.parser(__doc__).parse_args()
    rows = []
    for structure in SCENARIOS[: 1 if args.quick else None]:
        for sets in ("pairs", "auto"):
            seeds = range(2 if args.quick else 10)
            found = np.array([errors(structure, sets, seed, args.quick) for seed in seeds])
            rmse = np.sqrt(np.mean(found**2, axis=0))
            rows.append(
                {
                    "scenario": f"{structure}, {sets}",
                    "mean σ": f"{found[:, 0].mean():.1f}",
                    "Algorithm 1, RMSE": f"{rmse[1]:.3f}",
                    "Algorithm 2, RMSE": f"{rmse[2]:.3f}",
                    "Algorithm 3, worst error of a fit": f"{np.abs(found[:, 3]).max():.2f}%",
                }
            )
    common.report(args, "sizing", common.markdown(rows))


if __name__ == "__main__":
    main()
