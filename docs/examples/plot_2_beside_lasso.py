"""
Beside LassoCV, in a Pipeline
=============================

Here 10 of 80 correlated columns matter. The selector goes before a ridge regression, and
``GridSearchCV`` tunes the two together. ``LassoCV`` gets the same rows.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LassoCV, Ridge
from sklearn.metrics import mean_squared_error
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.datasets import make_correlated_regression

X, y, coef = make_correlated_regression(2500, 80, 10, rho=0.8, random_state=0)
X_train, X_test, y_train, y_test = train_test_split(X, y, train_size=500, random_state=0)

steps = [("select", HypergraphSelector()), ("scale", StandardScaler()), ("ridge", Ridge())]
grid = {"select__cover": ["greedy", "cv"], "ridge__alpha": [0.1, 10]}
search = GridSearchCV(Pipeline(steps), grid, scoring="neg_mean_squared_error")
search.fit(X_train, y_train)
lasso = make_pipeline(StandardScaler(), LassoCV()).fit(X_train, y_train)
print(search.best_params_)

# %%
# The search may tune ``cover``, which changes the columns that are kept and never the findings.
# It leaves ``fdr`` alone: a level that is chosen by looking at the results has no guarantee.

kept = {"ours": search.best_estimator_["select"].get_support(), "LassoCV": lasso[-1].coef_ != 0}
errors = [mean_squared_error(y_test, model.predict(X_test)) for model in (search, lasso)]
n_true = [np.sum(mask & (coef != 0)) for mask in kept.values()]
n_noise = [np.sum(mask & (coef == 0)) for mask in kept.values()]

figure, (left, right) = plt.subplots(1, 2, figsize=(7.5, 2.6), layout="constrained")
left.bar_label(left.barh(list(kept), errors, color="0.5"), fmt="%.2f", padding=3)
left.set(title="Mean squared error on new rows", xlim=(0, 1.2 * max(errors)))
right.barh(list(kept), n_true, label="true")
right.barh(list(kept), n_noise, left=n_true, label="noise")
right.set(title="Columns kept")
right.legend()
plt.show()
