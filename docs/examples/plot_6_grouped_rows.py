"""
Rows that belong together
=========================

Sixty clinics have twenty patients each. Patients of one clinic are alike, both in the columns and
in the outcome, and only ``dose`` has an effect. A test that takes the 1,200 rows for independent
ones finds columns that do not matter.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.plotting import plot_selection

rng = np.random.default_rng(0)
clinic = np.arange(1200) // 20
names = ["dose", "age", "weight", "pulse", "income", "distance", "visits", "wait"]
X = pd.DataFrame(rng.normal(size=(60, 8))[clinic] + 0.5 * rng.normal(size=(1200, 8)), columns=names)
y = 0.5 * X["dose"] + 2 * rng.normal(size=60)[clinic] + rng.normal(size=1200)

# %%
# This table is sorted by clinic, so the fit can see that something is wrong. Had the rows been
# shuffled, it could not have.

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    ignoring = HypergraphSelector().fit(X, y)
print(str(caught[0].message).partition(" Otherwise")[0].replace(". ", ".\n"))

# %%
# Given ``groups``, the selector fits a mixed model with an intercept for each clinic.

grouped = HypergraphSelector().fit(X, y, groups=clinic)
figure, ax = plt.subplots(figsize=(7.5, 2.4), layout="constrained")
plot_selection({"without groups": ignoring, "with groups": grouped}, ax)
plt.show()
