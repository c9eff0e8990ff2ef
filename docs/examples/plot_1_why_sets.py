"""
Why select sets?
================

Four of the ten columns in scikit-learn's diabetes data, ``s1`` to ``s4``, measure cholesterol and
largely determine one another. Drop any one of them and the others take over, so a test of single
columns finds none. A test of several together shows that cholesterol matters.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.plotting import plot_selection

X, y = load_diabetes(return_X_y=True, as_frame=True)
selectors = {
    "Benjamini–Hochberg": HypergraphSelector(sets="singletons").fit(X, y),
    "HypergraphSelector": HypergraphSelector().fit(X, y),
}
for name, selector in selectors.items():
    findings = ["{" + ", ".join(columns) + "}" for columns in selector.summary()["features"]]
    print(f"{name} finds", *findings)

# %%
# The fifth finding says that at least one of ``s1``, ``s3`` and ``s4`` matters. The selector keeps
# ``s3`` to represent it, which does not mean that ``s3`` is the one.

figure, ax = plt.subplots(figsize=(7.5, 2.4), layout="constrained")
plot_selection(selectors, ax)
plt.show()

# %%
# In a notebook, a fitted selector shows its findings and says which guarantee applies to them.

HypergraphSelector().fit(X, y)
