"""The paper's COVID case study and its three figures, beside its table."""

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import KFold

from hvs_sklearn import HypergraphSelector, plotting
from hvs_sklearn.backends import MixedTest

from . import common, data
from .methods import CASE_STUDY_SELECTORS, least_squares_errors

# σ and MSE, as the paper reports them.
PAPER = {
    "pairs": "24.9 / 0.114",
    "pairs, arbitrary": "19.3 / 0.117",
    "BH": "23 / 0.124",
    "BY": "17 / 0.128",
    "SHRED": "23 / 0.124",
    "SHREDDER": "22 / 0.125",
    "SHRED, arbitrary": "17 / 0.128",
}


def main() -> None:
    """Print the table and save the figures."""
    args = common.needs_data(__doc__)
    frame, y, country = data.covid(args.data_dir, args.quick)
    X = frame.to_numpy()
    folds = list(KFold(2 if args.quick else 10, shuffle=True, random_state=0).split(X))
    rows, fits = [], {}
    plain = {"test": MixedTest(correction=False)}
    uncorrected = {
        f"{name}, uncorrected": CASE_STUDY_SELECTORS[name] | plain for name in ("pairs", "BH")
    }
    for method, options in (CASE_STUDY_SELECTORS | uncorrected).items():
        selector = HypergraphSelector(
            **{"test": "mixed", "nonlinear": False, "random_state": 0} | options
        )
        fits[method] = selector.fit(frame, y, groups=country)
        # The country variance is estimated as zero, so the mixed model predicts as least squares.
        paper_way, honest = least_squares_errors(X[:, selector.support_], y, folds), []
        for train, test in folds:
            kept = clone(selector).fit(X[train], y[train], groups=country[train]).support_
            honest += least_squares_errors(X[:, kept], y, [(train, test)])
        rows.append(
            {
                "method": method,
                "σ": f"{selector.n_discoveries_:.1f}",
                "columns": selector.support_.sum(),
                "MSE, selected on all rows": common.mean_and_error(paper_way, 4),
                "MSE, selected in each fold": common.mean_and_error(honest, 4),
                "paper: σ / MSE": PAPER.get(method.removesuffix(", uncorrected")),
            }
        )
    figures = {
        "selection": plotting.plot_selection(fits),
        "hypergraph": plotting.plot_hypergraph(fits["pairs"]),
        "sizing": plotting.plot_sizing(fits["pairs"]),
    }
    for name, ax in figures.items():
        ax.figure.savefig(common.output(args, f"covid-{name}.png"), dpi=100)
    facts = (
        f"{len(y)} windows from {len(np.unique(country))} countries; country variance "
        f"{fits['pairs'].test_.group_variance_:.3g}; MSE with all 39 days "
        f"{common.mean_and_error(least_squares_errors(X, y, folds), 4)}\n"
    )
    common.report(args, "covid", common.markdown(rows), facts)


if __name__ == "__main__":
    main()
