"""
More columns than rows
======================

This table has 150 rows and 1,000 columns, and neighbouring columns have a correlation of 0.95, as
the channels of a spectrum do. Five columns matter.
"""

import matplotlib.pyplot as plt
import numpy as np

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.datasets import make_correlated_regression
from hvs_sklearn.plotting import plot_hypergraph

X, _, _ = make_correlated_regression(150, 1000, rho=0.95, random_state=0)
true = [100, 300, 500, 700, 900]
y = X[:, true] @ [1.5, -1, 0.8, -0.7, 0.6] + np.random.default_rng(0).normal(size=150)

selector = HypergraphSelector().fit(X, y)
print(selector.screening_)

# %%
# No model of all the columns can be fitted, so the selector has turned to a Bayesian method that
# assumes that few columns matter. Each finding comes with the probability that it holds a true
# column. The stronger an effect is, the narrower its set tends to be.

selector.summary()[["features", "probability", "qvalue", "kept"]]

# %%
# ``plot_hypergraph`` has a row for each finding.

plot_hypergraph(selector)
plt.show()
