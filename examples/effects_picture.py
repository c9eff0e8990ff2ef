"""Draw the manual's picture of effects. The argument is where to save it."""

import sys

import numpy as np
import pandas as pd

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.plotting import plot_effects

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "dose": rng.lognormal(2, 1.2, 1000),
        "heat": rng.uniform(10, 40, 1000),
        "water": rng.uniform(0, 10, 1000),
        "light": rng.uniform(4, 16, 1000),
        "wind": rng.uniform(0, 30, 1000),
        "soil": rng.choice(["clay", "loam", "sand"], 1000),
        "plot": rng.uniform(1, 5, 1000),
    }
)
y = np.log(X.dose) - ((X.heat - 25) / 8) ** 2 + X.water * X.light / 20 - X.wind / 20
y += (X.soil == "loam") + rng.normal(size=1000)
panels = plot_effects(HypergraphSelector().fit(X, y))
panels[0].figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "docs/images/effects.png", dpi=100)
