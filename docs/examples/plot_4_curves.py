"""
Curves and interactions
=======================

A crop's yield rises with the logarithm of a dose, peaks at a middling heat, and needs water and
light together. The cooling bill follows the heat, and has no effect of its own.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.plotting import plot_effects

rng = np.random.default_rng(0)
n = 1000
X = pd.DataFrame(
    {
        "dose": rng.lognormal(2, 1.2, n),
        "heat": rng.uniform(10, 40, n),
        "water": rng.uniform(0, 10, n),
        "light": rng.uniform(4, 16, n),
        "wind": rng.uniform(0, 30, n),
        "soil": rng.choice(["clay", "loam", "sand"], n),
    }
)
X["cooling"] = np.abs(X.heat - 25) + rng.normal(0, 2, n)
y = np.log(X.dose) - ((X.heat - 25) / 8) ** 2 + X.water * X.light / 20 - X.wind / 20
y += (X.soil == "loam") + rng.normal(size=n)

# %%
# With straight lines alone, ``cooling`` is found in the place of ``heat``.

print(HypergraphSelector(nonlinear=False).fit(X, y).get_feature_names_out())

# %%
# The default allows for curves and interactions, and says what kind of effect each finding has.

selector = HypergraphSelector().fit(X, y)
selector.summary()[["features", "effect", "interacts_with"]]

# %%
# ``plot_effects`` draws each effect, with the other columns held fixed.

plot_effects(selector)
plt.show()
