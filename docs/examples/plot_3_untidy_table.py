"""
An untidy table, from loading to prediction
===========================================

This table of house sales has an identifier, dates written as text, a category with stray spaces,
missing values, and one column that repeats another in other units. It goes into the selector as it
loads.
"""

from io import StringIO

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from skrub import tabular_pipeline

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.plotting import plot_selection

rng = np.random.default_rng(0)
n = 1000
area = rng.uniform(40, 200, n).round()
days = rng.integers(1500, size=n)
town = rng.choice(["Ayr", "Ely", " Ely", "Rye"], n)
sales = pd.DataFrame(
    {
        "sale": [f"S-{number:05d}" for number in range(n)],
        "sold": (pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).strftime("%d %b %Y"),
        "town": town,
        "area (m²)": area,
        "area (ft²)": (area * 10.764).round(),
        "rooms": pd.Series(area / 30 + rng.normal(size=n)).round().mask(rng.random(n) < 0.15),
        "door": pd.Series(rng.choice(["red", "blue", "green"], n)).mask(rng.random(n) < 0.1),
        "price": 2 * area + days / 20 + 50 * (town == "Rye") + rng.normal(0, 30, n),
    }
)
X = pd.read_csv(StringIO(sales.to_csv(index=False)))
y = X.pop("price")
X.head()

# %%
# The price depends on the area, the date and the town. ``summary`` says what became of each column.

selector = HypergraphSelector(cover="cv").fit(X, y)
selector.summary(by="feature")[["feature", "kept", "reason", "stand_ins"]]

# %%
# The two areas cannot be told apart, so they are found as a set.

figure, ax = plt.subplots(figsize=(7.5, 2.2), layout="constrained")
plot_selection(selector, ax)
plt.show()

# %%
# The kept columns are passed on unchanged, so the next step must encode them. skrub's
# ``tabular_pipeline`` does that for any model.

model = make_pipeline(selector.set_output(transform="pandas"), tabular_pipeline(RidgeCV()))
print(f"Cross-validated R²: {cross_val_score(model, X, y).mean():.2f}")
