"""``screening="sparse"`` as a user meets it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from joblib import parallel_config
from scipy import sparse

from hvs_sklearn import AssumptionWarning, HypergraphSelector
from hvs_sklearn._additive.effects import Span
from hvs_sklearn._engines.choice import choose_engine
from hvs_sklearn._engines.spike_and_slab import posterior
from hvs_sklearn._problem import Given, read_problem
from hvs_sklearn.backends import GLMTest, LinearTest
from hvs_sklearn.datasets import make_correlated_regression

pytestmark = pytest.mark.usefixtures("short_chains")


def table(n_rows=100, n_columns=150):
    """Columns 10 and 20 matter, and 21 is a near-copy of 20."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_columns))
    X[:, 21] = X[:, 20] + 0.02 * X[:, 21]
    return X, 2 * X[:, 10] - 2 * X[:, 20], rng


def numbers():
    X, signal, rng = table()
    return X, signal + rng.normal(size=len(X))


def fit(X, y, arguments=None, **parameters):
    selector = HypergraphSelector(**{"screening": "sparse"} | parameters)
    return selector.fit(X, y, **arguments or {})


def found(selector):
    return sorted(selector.rejected_sets_)


def respond(kind, signal, rng):
    if kind == "numbers":
        return signal + rng.normal(size=len(signal))
    if kind == "two classes":
        return signal + rng.logistic(size=len(signal)) > 0
    if kind == "three classes":
        utilities = signal[:, None] * [-1, 0, 1] + rng.gumbel(size=(len(signal), 3))
        return np.array(["a", "b", "c"])[utilities.argmax(axis=1)]
    if kind == "counts":
        return rng.poisson(3 * np.exp(signal / 3))
    times = rng.exponential(np.exp(-signal / 2))
    return np.rec.fromarrays([times < 3, np.minimum(times, 3)])


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("kind", ["numbers", "two classes", "three classes", "counts", "times"])
def test_each_kind_of_response(kind, grouped):
    X, signal, rng = table(200, 40)
    groups = np.arange(200) // 10
    if grouped:
        # These columns vary only between groups, and so look like the groups' own effects.
        X[:, 5:9] = rng.normal(size=(20, 4))[groups]
        signal = signal + rng.normal(size=20)[groups]
    arguments = {"groups": groups} if grouped else {}
    test = "poisson" if kind == "counts" else "auto"
    assert found(fit(X, respond(kind, signal, rng), arguments, test=test)) == [(10,), (20, 21)]


def test_the_summaries():
    X, y = numbers()
    selector = HypergraphSelector().fit(X * 3, y)
    assert selector.screening_ == "sparse"
    assert "Bayesian" in selector.guarantee_
    assert selector.n_discoveries_ == pytest.approx(1 + np.log2(4 / 3))
    sets = selector.summary()
    assert sets.probability.between(0.99, 1).all()
    assert sets.effect.tolist() == ["linear", "linear"]
    assert (sets.pvalue <= selector.cutoff_).all()
    features = selector.summary(by="feature")
    assert features.probability[[20, 21]].between(0.2, 0.85).all()
    assert features.pvalue.between(0, 1).all()
    assert features.pvalue.median() == 1
    oracle = sm.OLS(y, sm.add_constant(3 * X[:, [10, 20]])).fit()
    assert features.coef[10] == pytest.approx(oracle.params[1], abs=oracle.bse[1])
    assert features.std_err[10] == pytest.approx(oracle.bse[1], rel=0.3)
    assert features.coef[[20, 21]].sum() == pytest.approx(oracle.params[2], abs=oracle.bse[2])
    assert (features.std_err > 0).all()
    stored = pickle.loads(pickle.dumps(selector))
    pd.testing.assert_frame_equal(stored.summary(by="feature"), features)
    assert len(pickle.dumps(selector)) < X.nbytes


def test_other_engines_give_no_probability(diabetes):
    selector = HypergraphSelector().fit(*diabetes)
    assert selector.summary().probability.isna().all()
    assert selector.summary(by="feature").probability.isna().all()


def test_a_qvalue_is_the_least_level_that_accepts_the_set():
    X, y, _ = make_correlated_regression(100, 150, 4, rho=0.9, random_state=0)
    selector = fit(X, y, fdr=0.2)
    evidence = selector.findings_.evidence
    assert len(selector.rejected_sets_) > 1
    for members, level in zip(selector.rejected_sets_, selector.summary().qvalue, strict=True):
        assert any(set(each) <= set(members) for each in evidence.accept(level).rejected_sets)
        below = evidence.accept(level * 0.999).rejected_sets
        assert not any(set(each) <= set(members) for each in below)
    assert fit(X, y, fdr=0.01).rejected_sets_ == evidence.accept(0.01).rejected_sets


def test_neither_the_run_nor_the_jobs_nor_the_order_matter(capsys):
    X, y = numbers()
    first = fit(X, y).pvalues_
    with parallel_config("threading"):
        assert fit(X, y, n_jobs=2, verbose=1).pvalues_ == pytest.approx(first)
    assert "Sampling" in capsys.readouterr().err
    assert fit(sparse.csr_array(-2 * X[::-1, ::-1]), y[::-1]).pvalues_[::-1] == pytest.approx(first)
    assert fit(X, y, random_state=1).pvalues_ != pytest.approx(first)


@pytest.mark.parametrize("kind", ["two classes", "three classes", "counts", "times"])
def test_the_order_of_rows_columns_and_labels_does_not_matter(kind):
    X, signal, rng = table(90, 22)
    X[:, :5] = X[:, :5] > 1
    y = respond(kind, signal, rng)
    groups = np.arange(90) // 6
    test = "poisson" if kind == "counts" else "auto"
    first = fit(X, y, {"groups": groups}, test=test)
    if kind.endswith("classes"):
        codes = np.unique(y, return_inverse=True)[1]
        y = np.array(["z", "x", "y"])[codes]
    rows = rng.permutation(90)
    columns = rng.permutation(22)
    second = fit(X[rows][:, columns], y[rows], {"groups": -groups[rows]}, test=test)
    assert first.rejected_sets_
    assert second.pvalues_ == pytest.approx(first.pvalues_[columns])


def test_each_class_has_its_own_effect():
    X, _, rng = table(400, 22)
    slopes = np.array([1.5, -1.5, 0])
    y = (X[:, [10]] * slopes + rng.gumbel(size=(400, 3))).argmax(axis=1)
    shape = fit(X, np.array(list("abc"))[y]).findings_.evidence.shape(10, Span(-1, 1, 0), ())
    assert shape.effects[:, 0, -1] == pytest.approx(slopes, abs=0.5)


def test_copies_in_a_wide_table_are_no_further_evidence():
    X, y = numbers()
    assert fit(X, y, {"sample_weight": np.full(100, 5)}).pvalues_ == pytest.approx(
        fit(X, y).pvalues_
    )
    assert found(fit(X, y, {"sample_weight": 1.0 * (np.arange(100) >= 20)})) == [(10,), (20, 21)]


@pytest.mark.filterwarnings("ignore::hvs_sklearn.AssumptionWarning")
def test_frequencies_are_repeated_rows_and_other_weights_have_no_scale(rng):
    X, y = numbers()
    counts = rng.integers(3, size=len(y))
    repeated = fit(X.repeat(counts, axis=0), y.repeat(counts)).pvalues_
    assert fit(X, y, {"sample_weight": counts}).pvalues_ == pytest.approx(repeated)
    weights = rng.uniform(0.5, 2, len(y))
    weighted = fit(X, y, {"sample_weight": weights})
    assert found(weighted) == [(10,), (20, 21)]
    assert fit(X, y, {"sample_weight": weights / 99}).pvalues_ == pytest.approx(weighted.pvalues_)


@pytest.mark.parametrize("kind", ["numbers", "two classes", "counts", "times"])
def test_an_offset_takes_its_columns_place(kind):
    X, signal, rng = table(200, 40)
    scale = {"counts": 1 / 3, "times": 1 / 2}.get(kind, 1)
    test = "poisson" if kind == "counts" else "auto"
    selector = fit(X, respond(kind, signal, rng), {"offset": 2 * scale * X[:, 10]}, test=test)
    assert found(selector) == [(20, 21)]
    slope = selector.summary(by="feature").coef[[20, 21]].sum()
    assert slope == pytest.approx(-2 * scale, rel=0.3)


def test_a_covariate_takes_its_copys_place():
    selector = fit(*numbers(), always_include=[20])
    assert found(selector) == [(10,)]
    assert selector.summary(by="feature").coef[20] == pytest.approx(-2, abs=0.6)


def test_a_category_and_a_group_are_found_whole(rng):
    site = rng.integers(6, size=120)
    X = pd.DataFrame(rng.normal(size=(6, 40))[site] + rng.normal(size=(120, 40))).rename(
        columns=str
    )
    X["site"] = pd.Categorical(site)
    y = np.array([0, 3, -3, 2, -2, 4])[site] + X.iloc[:, :4].sum(axis=1) + rng.normal(size=120)
    selector = fit(X, y, feature_groups={"four": ["0", "1", "2", "3"]})
    assert found(selector) == [(0, 1, 2, 3), (40,)]
    assert selector.summary(by="feature").coef[:4].tolist() == pytest.approx([1] * 4, abs=0.3)
    first_level = selector.findings_.evidence.shape(40, Span(0, 1, 0), ())
    assert first_level.effects[0, 0, -1] == pytest.approx(3, abs=1)


def test_a_response_that_a_group_shares_counts_once():
    X, y = numbers()
    groups = np.arange(len(y)).repeat(3)
    wobble = np.tile([-1, 0, 1], len(y))[:, None]
    selector = fit(X[groups] + wobble, y[groups], {"groups": groups})
    assert selector.pvalues_ == pytest.approx(fit(X, y).pvalues_)


def test_curves_and_products_are_found_and_drawn():
    X, _, rng = table(300, 40)
    X = np.argsort(np.argsort(X, axis=0), axis=0) / 299 * 2 - 1
    y = 4 * X[:, 3] ** 2 + 4 * X[:, 5] * X[:, 7] + rng.normal(size=300)
    selector = fit(X, y)
    assert found(selector) == [(3,), (5,), (7,)]
    features = selector.summary(by="feature")
    assert features.effect[[3, 5, 7]].tolist() == ["curve", "interaction", "interaction"]
    assert features.interacts_with[5] == ("x7",)
    evidence = selector.findings_.evidence
    curve = evidence.shape(3, Span(-1, 1, 0), ())
    assert curve.effects[0, 0] == pytest.approx(4 * curve.values**2, abs=0.6)
    product = evidence.shape(5, Span(-1, 1, 0), (7,))
    expected = 4 * np.outer(product.partner_values, product.values)
    assert product.effects[0] == pytest.approx(expected, abs=0.6)
    with pytest.warns(UserWarning, match="No features"):
        assert "straight lines" in fit(X, y, nonlinear=False).guarantee_


@pytest.mark.parametrize(
    ("term", "kind"),
    [
        ("product", "numbers"),
        ("product", "two classes"),
        ("product", "times"),
        ("square", "numbers"),
        ("with a tested column", "numbers"),
        ("slopes by level", "numbers"),
    ],
)
def test_no_column_is_found_for_a_term_of_the_covariates(term, kind, rng):
    X = pd.DataFrame(rng.normal(size=(200, 60)))
    hidden = X[0] * X[{"square": 0, "with a tested column": 9}.get(term, 1)]
    if term == "slopes by level":
        levels = np.arange(200) % 4
        hidden = np.array([-1.5, 1, 0, 1.5])[levels] * X[1]
        X[0] = pd.Categorical(levels)
    X[5] += hidden
    y = respond(kind, (2 * hidden + 2 * X[2]).to_numpy(), rng)
    selector = fit(X, y, always_include=[0, 1])
    assert found(selector) == [(2,), (9,)][: 1 + (term == "with a tested column")]


def test_a_product_with_a_whole_category_is_drawn(rng):
    X = pd.DataFrame(rng.normal(size=(200, 30)))
    # The commonest level has no indicator, and is drawn first.
    levels = np.arange(200) % 5 % 4
    slopes = np.array([-2, 2, -1, 1])
    X[0] = pd.Categorical(levels)
    selector = fit(X, slopes[levels] * X[1] + rng.normal(size=200), always_include=[0])
    assert found(selector) == [(1,)]
    shape = selector.findings_.evidence.shape(3, Span(-1, 1, 0), (0, 1, 2))
    assert shape.effects[0, :, -1] == pytest.approx(slopes, abs=0.4)


def test_a_strong_product_is_found_on_few_rows(rng):
    X = rng.normal(size=(60, 300))
    assert found(fit(X, 2 * X[:, 0] * X[:, 1] + rng.normal(size=60))) == [(0,), (1,)]


def test_a_named_test_warns_of_a_proxy_for_a_curve():
    X, signal, rng = table(200, 40)
    X[:, 5] += X[:, 10] ** 2
    y = signal + X[:, 10] ** 2 + rng.normal(size=200)
    with pytest.warns(AssumptionWarning, match="nonlinear=True"):
        assert (5,) in found(fit(X, y, test="gaussian"))
    assert found(fit(X, y, test="gaussian", nonlinear=True)) == [(10,), (20, 21)]


def test_a_flag_on_one_row_is_no_finding():
    X, y = numbers()
    X[:, 0] = np.arange(len(y)) == 7
    y[7] += 50
    assert found(fit(X, y)) == [(10,), (20, 21)]


def test_a_wild_value_hides_no_signal():
    X, y = numbers()
    y[3] = 1e9
    assert found(fit(X, y)) == [(10,), (20, 21)]


def test_counts_that_span_many_magnitudes_need_no_further_terms(rng):
    X = rng.normal(size=(80, 40))
    with pytest.warns(UserWarning, match="leak"):
        selector = fit(X, rng.poisson(1e9 * np.exp(2 * X[:, 3])), test="poisson")
    assert found(selector) == [(3,)]
    assert selector.test_.n_active < 2


def test_a_perfect_fit_and_exact_copies():
    X, signal, _ = table()
    X[:, 21] = X[:, 20]
    with pytest.warns(UserWarning, match="leak"):
        assert found(fit(X, signal)) == [(10,), (20, 21)]


def test_a_block_of_hundreds_of_near_copies_is_one_set(rng, monkeypatch):
    # The short chains have too few draws to visit 300 columns.
    monkeypatch.undo()
    X = rng.normal(size=(100, 3)).repeat(300, axis=1) + 0.01 * rng.normal(size=(100, 900))
    (members,) = found(fit(X, X[:, 0] + rng.normal(size=100)))
    assert set(members) <= set(range(300))
    assert len(members) > 270


def test_noise_finds_nothing(rng):
    with pytest.warns(UserWarning, match="No features"):
        assert found(fit(table()[0], rng.lognormal(size=100))) == []


def test_a_level_beyond_the_draws_is_explained():
    with pytest.warns(UserWarning, match="384 draws cannot show"):
        fit(*numbers(), fdr=1e-6)


def test_constant_columns_find_nothing(rng):
    with pytest.warns(UserWarning, match="No features"):
        assert fit(np.ones((20, 3)), rng.normal(size=20)).summary().empty


@pytest.mark.parametrize("cover", ["predictive", "cv"])
def test_the_covers_and_the_minimum(cover):
    support = fit(*numbers(), cover=cover, min_features_to_select=4).support_
    assert support[10]
    assert support[20:22].any()
    assert support.sum() >= 4


def test_the_plots():
    plt = pytest.importorskip("matplotlib.pyplot")
    from hvs_sklearn import plotting

    selector = fit(*numbers())
    curve = plotting.plot_sizing(selector).lines[0]
    at_level = np.searchsorted(curve.get_xdata(), 0.05, side="right") - 1
    assert curve.get_ydata()[at_level] == pytest.approx(selector.n_discoveries_)
    for name in set(plotting.__all__) - {"plot_sizing"}:
        assert getattr(plotting, name)(selector) is not None
    plt.close("all")


def test_chains_that_disagree_run_longer_and_then_warn(monkeypatch):
    monkeypatch.setattr(posterior, "_SAMPLING_ROUNDS", (2, 2, 4))
    monkeypatch.setattr(posterior.Posterior, "disagreement", 0.5)
    with pytest.warns(AssumptionWarning, match="still disagree after 384 draws"):
        fit(*numbers())


def test_a_crowded_model_warns(monkeypatch):
    monkeypatch.setattr(posterior, "_MOST_FROM_PRIOR", 5)
    X, signal, _ = table(80, 150)
    with pytest.warns(AssumptionWarning, match="too many for 80 rows"):
        fit(X, 2 * signal + X[:, 50:].sum(axis=1) / 4 + X[:, 50:70].sum(axis=1))


def engine_for(n_rows, n_columns, classes=0, **parameters):
    rng = np.random.default_rng(0)
    y = (np.arange(n_rows) % classes).astype(str) if classes else rng.normal(size=n_rows)
    y = np.char.add("class ", y) if classes else y
    given = Given(rng.normal(size=(n_rows, n_columns)), y, None, None, None)
    return choose_engine(read_problem(given, HypergraphSelector(**parameters)._settings())).name


@pytest.mark.parametrize(
    ("shape", "parameters", "expected"),
    [
        ((100, 200), {}, "sparse"),
        ((200, 100), {}, "sparse"),
        ((330, 100), {}, None),
        ((1000, 300), {}, None),
        ((80, 40), {}, None),
        ((400, 100, 2), {}, "sparse"),
        ((1000, 100, 2), {}, None),
        ((100, 200, 7), {}, "sparse"),
        ((1000, 60, 10), {}, "double"),
        ((100, 200, 15), {}, "double"),
        ((100, 200), {"test": "gaussian"}, "sparse"),
        ((200, 100), {"test": "gaussian"}, None),
        ((100, 200), {"sets": "singletons"}, "double"),
        ((200, 100), {"sets": "singletons"}, None),
        ((100, 200), {"dependence": "arbitrary"}, "double"),
    ],
)
def test_the_automatic_choice(shape, parameters, expected):
    assert engine_for(*shape, **parameters) == expected


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"sets": "pairs"}, "cannot honour sets"),
        ({"dependence": "arbitrary"}, 'dependence="arbitrary"'),
        ({"test": LinearTest(ar=1)}, "autoregressive"),
        ({"test": GLMTest(sm.families.Gamma())}, "this test"),
        ({"test": LinearTest(cov_type="cluster")}, "intercepts only"),
        ({"always_include": range(95)}, "Too few rows"),
    ],
)
def test_refusals(parameters, message):
    X, y = numbers()
    with pytest.raises(ValueError, match=message):
        fit(X, np.exp(y), {"groups": np.arange(100) // 4}, **parameters)


def test_a_tall_fit_with_only_wide_sets_names_it_if_it_would_help(rng, monkeypatch):
    # So weak a signal needs the whole chains.
    monkeypatch.undo()
    X = rng.normal(size=(400, 1)) + 0.35 * rng.normal(size=(400, 60))
    y = X[:, 3] + rng.normal(size=400) * 1.7
    with pytest.warns(UserWarning, match='screening="sparse"'):
        full = HypergraphSelector().fit(X, y)
    assert fit(X, y).n_discoveries_ > 2 * full.n_discoveries_
    with pytest.warns(UserWarning, match="No features") as caught:
        HypergraphSelector().fit(X, rng.normal(size=400))
    assert "sparse" not in str(caught[0].message)
