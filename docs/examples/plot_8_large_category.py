"""
A category of thousands of levels
=================================

These 20,000 sales come from 4,000 shops. Busy shops have more staff, so over the whole table
``staff`` goes with sales. Within any one shop it does not, and only the discount has an effect.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.plotting import plot_selection

rng = np.random.default_rng(0)
n = 20_000
shop = rng.integers(4000, size=n)
busyness = rng.normal(size=4000)[shop]
X = pd.DataFrame(
    {
        "discount": rng.uniform(0, 30, n),
        "staff": 6 + busyness + rng.normal(size=n),
        "rain": rng.exponential(size=n),
        "shop": [f"shop {number}" for number in shop],
    }
)
y = X["discount"] / 50 + busyness + rng.normal(size=n)

# %%
# The selector never makes a column for each shop. It compares rows within each shop, which takes
# about as long as a fit without the category.

selectors = {
    "without shop": HypergraphSelector().fit(X.assign(shop="any"), y),
    "with shop": HypergraphSelector().fit(X, y),
}
figure, ax = plt.subplots(figsize=(6, 2.4), layout="constrained")
plot_selection(selectors, ax)
plt.show()
