"""Draw the README's picture. The argument is where to save it."""

import sys

from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.plotting import plot_selection

X, y = load_diabetes(return_X_y=True, as_frame=True)
selectors = {
    "Benjamini–Hochberg": HypergraphSelector(sets="singletons").fit(X, y),
    "HypergraphSelector": HypergraphSelector().fit(X, y),
}
figure = Figure((8, 2.2), dpi=110, layout="constrained")
plot_selection(selectors, figure.subplots())
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "docs/images/diabetes.png")
