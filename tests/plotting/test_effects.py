import io
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import sparse

from hvs_sklearn import HypergraphSelector
from hvs_sklearn.backends import GLMTest, StatsmodelsTest
from hvs_sklearn.plotting import plot_effects

LEVELS = ["_low", "$mid$", "high"]


def draw(selector, **options):
    return plot_effects(selector, Figure().subplots(), **options)


def curves(panel):
    """Return the lines, but for the one at 0."""
    return [line.get_xydata() for line in panel.lines[1:]]


def words(text):
    return " ".join(text.split())


def legend(panel):
    return [text.get_text() for text in panel.get_legend().get_texts()]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-2, 2, (800, 4)), columns=["$u$", "line", "slope", "noise"])
    X["skewed"] = rng.lognormal(0, 2, 800)
    X["flag"] = rng.random(800) < 0.3
    X["grade"] = pd.Categorical(rng.choice(LEVELS, 800, p=[0.2, 0.5, 0.3]), LEVELS, ordered=True)
    y = X["$u$"] ** 2 + 3 * X.line + np.log(X.skewed) + X.flag + 2 * X.slope * (X.grade == "high")
    return X, y - 2 * (X.grade == "_low") + 0.5 * rng.normal(size=800)


@pytest.fixture(scope="module")
def fitted(data):
    return HypergraphSelector(0.001).fit(*data)


@pytest.fixture(scope="module")
def panels(fitted):
    return {panel.get_xlabel().split(" (")[0]: panel for panel in draw(fitted)}


def test_findings_come_strongest_first(fitted, panels):
    assert list(panels) == [name for (name,) in fitted.summary().features]
    first, _ = draw(fitted, max_panels=2)
    assert "not adjusted for selection.\nThe strongest 2 of 6" in first.texts[0].get_text()
    assert [p.get_xlabel() for p in draw(fitted, features=["flag", 1])] == ["flag", "line"]


def test_a_curve_is_in_the_columns_own_units(data, panels):
    ((x, effects),) = (each.T for each in curves(panels["$u$"]))
    assert (x[0], x[-1]) == (data[0]["$u$"].min(), data[0]["$u$"].max())
    np.testing.assert_allclose(effects, x**2, atol=0.4)
    assert panels["$u$"].get_title() == "curve"


def test_the_band_is_a_95_percent_interval(rng):
    x = rng.normal(size=20)
    y = 2 * x + rng.normal(size=20)
    (panel,) = draw(HypergraphSelector(test="gaussian", nonlinear=False).fit(x[:, None], y))
    ((values, effects),) = (each.T for each in curves(panel))
    corners = panel.collections[0].get_paths()[0].vertices
    ends = np.unique(corners[corners[:, 0] == x.max(), 1]) / (x.max() - values[effects == 0])
    assert ends == pytest.approx(sm.OLS(y, sm.add_constant(x)).fit().conf_int()[1])


def test_a_skewed_column_is_spread_out(data, panels):
    panel = panels["skewed"]
    assert panel.get_xlabel() == "skewed (log scale, outliers left off)"
    ((x, effects),) = (each.T for each in curves(panel))
    assert data[0].skewed.quantile(0.95) < x[-1] < data[0].skewed.max() / 2
    assert np.median(np.abs(effects - np.log(x / data[0].skewed.median()))) < 0.15


def test_levels_are_points_in_their_own_order(panels):
    assert [label.get_text() for label in panels["flag"].get_xticklabels()] == ["False", "True"]
    assert curves(panels["flag"])[0][:, 1] == pytest.approx([0, 1], abs=0.15)
    assert [label.get_text() for label in panels["grade"].get_xticklabels()] == LEVELS
    held = [float(label.split(" = ")[1]) for label in legend(panels["grade"])]
    for points, slope in zip(curves(panels["grade"]), held, strict=True):
        assert points[:, 1] == pytest.approx([-2, 0, 2 * slope], abs=0.4)


@pytest.mark.parametrize("slopes", [[0, 2], [2, 0, -1], [1, 1, 1, -2, 1, 3]])
def test_an_interaction_has_a_line_for_each_telling_level(rng, slopes):
    codes = np.maximum(rng.integers(-1, len(slopes), 1000), 0)
    X = pd.DataFrame({"x": rng.uniform(-2, 2, 1000), "kind": codes.astype(str)})
    y = X.x * np.array(slopes)[codes] + 0.5 * rng.normal(size=1000)
    (panel,) = draw(HypergraphSelector(0.001).fit(X.astype({"kind": "category"}), y), features="x")
    levels = [int(label.removeprefix("kind = ")) for label in legend(panel)]
    assert set(levels) >= ({0, 3, 5} if len(slopes) > 4 else set(range(len(slopes))))
    assert len(levels) <= 4
    drawn = [np.polyfit(*each.T, 1)[0] for each in curves(panel)]
    assert drawn == pytest.approx(np.array(slopes)[levels], abs=0.2)


def test_names_stay_text(fitted):
    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        draw(fitted, features=["$u$", "grade"])[0].figure.savefig(file, format="svg")
    for text in ("$u$", "$mid$", "_low"):
        assert f">{text}</text>" in file.getvalue()


def test_panels_stay_inside_the_given_axes(fitted):
    figure = Figure()
    for box in (figure.subplots(1, 2)[1], figure.add_axes((0.1, 0.2, 0.3, 0.4))):
        room = box.get_position().padded(1e-9)
        for panel in plot_effects(fitted, box, features=["line", "flag"]):
            assert room.count_contains(panel.get_position().corners()) == 4
    given = Figure().subplots(1, 2)
    assert list(plot_effects(fitted, given, max_panels=2)) == list(given)


def test_a_pickle_draws_the_same(fitted, panels):
    (again,) = draw(pickle.loads(pickle.dumps(fitted)), features="slope")
    np.testing.assert_array_equal(curves(again), curves(panels["slope"]))


@pytest.mark.parametrize("nonlinear", [True, False])
def test_each_class_has_a_line(rng, nonlinear):
    X = rng.normal(size=(600, 1))
    codes = np.argmax(X * [1, 0, -1] + rng.gumbel(size=(600, 3)), axis=1)
    (panel,) = draw(HypergraphSelector(nonlinear=nonlinear).fit(X, np.array(LEVELS)[codes]))
    slopes = [np.polyfit(*each.T, 1)[0] for each in curves(panel)]
    expected = dict(zip(LEVELS, [1, 0, -1], strict=True))
    assert dict(zip(legend(panel), slopes, strict=True)) == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize(
    ("test", "respond", "scale"),
    [
        ("auto", lambda z: z, "y"),
        ("auto", lambda z: z > 0, "log odds of y = 1"),
        ("auto", lambda z: np.where(z > 0, "spam", "ham"), "log odds of spam"),
        ("auto", lambda z: pd.Categorical(np.where(z > 0, "a", "b"), [*"ba"], True), "odds of a"),
        ("auto", lambda z: np.rec.fromarrays([z < 9, np.exp(-z)]), "log hazard"),
        ("poisson", lambda z: np.exp(z / 2).round(), "log mean"),
        (GLMTest(sm.families.Gamma(sm.families.links.Log())), np.exp, "predictor (Log link)"),
        (StatsmodelsTest(sm.OLS), lambda z: z, "linear predictor"),
    ],
)
def test_the_axis_names_the_scale(rng, test, respond, scale):
    X = rng.normal(size=(100, 1))
    y = respond(X[:, 0] + rng.normal(size=100))
    (panel,) = draw(HypergraphSelector(test=test, nonlinear=False).fit(X, y))
    assert words(panel.get_ylabel()).endswith(scale)
    assert curves(panel)[0][-1, 1] > 0


@pytest.mark.filterwarnings("ignore::hvs_sklearn.AssumptionWarning")
@pytest.mark.parametrize("screening", ["auto", "double", "split"])
def test_wide_tables_are_drawn(rng, screening):
    X = rng.normal(size=(100, 120))
    y = 3 * X[:, 70] + rng.normal(size=100)
    selector = HypergraphSelector(0.001, screening=screening, random_state=0)
    (panel,) = draw(selector.fit(sparse.csr_array(X), y))
    assert panel.get_xlabel() == "x70"
    assert np.polyfit(*curves(panel)[0].T, 1)[0] == pytest.approx(3, abs=0.5)


def test_a_member_of_a_set_is_marked(rng):
    X = rng.uniform(-2, 2, (300, 1)) + [0, 0.005] * rng.normal(size=(300, 2))
    selector = HypergraphSelector().fit(X, X[:, 0] ** 2 + rng.normal(size=300))
    owner, stand_in = sorted(words(panel.get_title()) for panel in draw(selector, features=[0, 1]))
    assert owner == "curve; one of a set of 2"
    assert stand_in.startswith("curve; one of a set of 2, whose curve is fitted to x")


def test_what_is_unknown_is_said_and_not_drawn(rng, empty, selector, fitted):
    X = rng.normal(size=(100, 2))[:, [0, 0, 1]]
    copies = HypergraphSelector(1e-4).fit(X, X.sum(axis=1) + rng.normal(size=100))
    for panel, message in [
        (draw(empty)[0], "Nothing was found"),
        (draw(selector)[0], "gives no coefficient"),
        (draw(copies, features=0)[0], "other columns determine it"),
        (draw(fitted, features="noise")[0], "Only found or kept"),
    ]:
        assert message in words(panel.texts[0].get_text())
        assert not panel.has_data()


def test_errors_name_the_way_out(fitted):
    with pytest.raises(TypeError, match="its step"):
        plot_effects("a pipeline")
    with pytest.raises(ValueError, match=r"'nope' in features.*'line'"):
        draw(fitted, features=["nope"])
    with pytest.raises(ValueError, match="max_panels"):
        draw(fitted, max_panels=0)
    with pytest.raises(ValueError, match="2 axes, for 6 panels"):
        plot_effects(fitted, Figure().subplots(2))
