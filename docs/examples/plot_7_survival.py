"""
Survival times
==============

Patients are followed for up to five years. The hazard rises with age and with the stage of the
disease, and falls under the new treatment. Two markers measure nearly the same thing, and one of
them matters.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.plotting import plot_effects

rng = np.random.default_rng(0)
n = 800
X = pd.DataFrame(
    {
        "age": rng.uniform(40, 85, n),
        "stage": rng.choice(["I", "II", "III"], n),
        "treatment": rng.choice(["control", "new"], n),
        "marker A": rng.normal(size=n),
        "height": rng.normal(170, 10, n),
    }
)
X["marker B"] = X["marker A"] + 0.05 * rng.normal(size=n)
log_hazard = 0.04 * (X["age"] - 60) + X["stage"].map({"I": 0, "II": 0.5, "III": 1.2})
log_hazard += 0.4 * X["marker A"] - 0.6 * (X["treatment"] == "new")
time = rng.exponential(8 * np.exp(-log_hazard))

# %%
# The response is a structured array of the event and the time, as in scikit-survival. The selector
# recognises it and uses Cox's model.

y = np.rec.fromarrays([time < 5, np.minimum(time, 5)], names=["died", "years"])
selector = HypergraphSelector().fit(X, y)
selector.summary()[["features", "qvalue", "kept"]]

# %%
# The effects are changes in the log hazard.

plot_effects(selector, features=["age", "stage", "treatment"])
plt.show()
