"""Write the fitted selectors of the current format. Run it once per format, and keep old files."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from hvs_sklearn import HypergraphSelector, backends, sizing
from hvs_sklearn._additive.effects import Span
from hvs_sklearn._stored import FORMAT


def fitted_selectors():
    """Return a table and selectors fitted on it, which between them use every kind of record."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(120, 4)), columns=list("abcd"))
    X = X.assign(near_a=X.a + 0.1 * rng.normal(size=120), kind=rng.choice(list("uvw"), 120))
    y = X.a + X.b + rng.normal(size=120)
    cases = [
        ({"feature_groups": {"cd": ["c", "d"]}, "always_include": ["kind"]}, y),
        ({"test": backends.LinearTest("HC3"), "sizing": sizing.ExactSizing()}, y),
        ({"sets": "pairs", "sizing": sizing.IsotonicSizing()}, y > 0),
        ({"sets": "tree"}, X.b > 0),
        ({"test": "poisson", "sizing": sizing.NestedSizing()}, rng.poisson(np.exp(y / 3))),
        ({"test": "multinomial", "sizing": sizing.AutoSizing()}, np.digitize(y, [-1, 1])),
        ({"test": backends.MixedTest(correction=True), "sizing": sizing.ImportanceSizing()}, y),
        ({"test": backends.StatsmodelsTest(sm.OLS), "screening": "split"}, y),
        ({"test": backends.LinearTest("cluster", ar=1)}, y),
        ({"test": backends.CoxTest(cov_type="cluster")}, np.rec.fromarrays([y > -1, np.exp(y)])),
        ({"test": backends.LinearTest("moderated")}, y),
        ({"test": backends.MixedTest(family="poisson")}, rng.poisson(np.exp(y / 3))),
        ({"test": "gaussian", "screening": "double"}, y),
        ({"test": "binomial", "cover": "cv"}, y > 0),
        ({"test": backends.MixedTest(), "nonlinear": True}, y + 2 * X.c**2 + 3 * X.b * X.d),
        ({"screening": "sparse"}, y + 2 * X.c**2),
    ]
    groups = np.arange(120) % 30
    warnings.simplefilter("ignore", UserWarning)
    selectors = [HypergraphSelector(random_state=0, **k).fit(X, y, groups=groups) for k, y in cases]
    gappy = X.assign(d=X.d.mask(X.a > 1))
    crossed = np.column_stack([groups, np.arange(120) // 10])
    long = pd.DataFrame(rng.normal(size=(720, 5)), columns=X.columns[:5])
    long_y = long.a + long.b + rng.normal(size=360).repeat(2) + rng.normal(size=720)
    long["kind"] = [f"k{i // 2}" for i in range(720)]
    return X, [
        *selectors,
        HypergraphSelector().fit(gappy, y, groups=crossed),
        HypergraphSelector().fit(X, np.column_stack([y, X.c + y])),
        HypergraphSelector(nonlinear=False).fit(long, long_y),
    ]


def observe(selector, X):
    """Return, as plain values, what a user can read off a fitted selector."""
    # The sparse posterior has no backend to test new sets with, and several responses have many.
    has_backend = hasattr(selector.test_, "pvalues")
    pvalues = selector.test_.pvalues([(2,), (0, 4)]) if has_backend else selector.pvalues_
    return {
        "kept": list(selector.transform(X)),
        "tested": list(selector.tested_sets_),
        "sets": selector.summary().iloc[:, :5].to_dict("list"),
        "reasons": selector.summary(by="feature")["reason"].tolist(),
        "edges": list(selector.to_networkx().edges),
        "pvalues": pvalues.tolist(),
    }


def details(selector):
    """Return the numbers and effects that a selector works out only when it is asked."""
    sets = selector.summary()
    features = selector.summary(by="feature")
    findings = selector.findings_
    terms = [(1,), (2,), *(term for effect in findings.effects for term in effect.terms)]
    shapes = [findings.evidence.shape(term[0], Span(-1.0, 1.0, 0.0), term[1:]) for term in terms]
    return {
        "effects": [*sets.effect, *map(str, terms)],
        "qvalues": np.r_[sets.qvalue, features.qvalue],
        "coefficients": np.r_[features.coef, features.std_err],
        "shapes": np.concatenate([field for shape in shapes for field in shape], axis=None),
    }


def write(name, value):
    with (Path(__file__).parent / f"{name}-{FORMAT}.pickle").open("xb") as file:
        pickle.dump(value, file, protocol=4)


if __name__ == "__main__":
    X, selectors = fitted_selectors()
    write("format", (X.to_dict("list"), [(each, observe(each, X)) for each in selectors]))
    write("details", [details(each) for each in selectors])
