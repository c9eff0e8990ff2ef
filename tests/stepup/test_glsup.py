import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

from hvs_sklearn import glsup

from ..oracles import brute_force_size, hypergraphs, literal_glsup, up_to_pairs


@given(hypergraphs, st.integers(0, 1000), st.sampled_from(["prds", "arbitrary"]))
def test_rejections_equal_a_literal_scan(sets, seed, dependence):
    sets = list(dict.fromkeys(sets))
    pvalues = np.round(np.random.default_rng(seed).random(len(sets)) ** 4, 3)
    result = glsup(pvalues, sets, fdr=0.3, dependence=dependence)
    assert set(result.rejected_sets) == literal_glsup(pvalues, sets, result.slope)
    assert result.n_discoveries == pytest.approx(brute_force_size(result.rejected_sets))
    assert list(result.rejected_pvalues) == sorted(result.rejected_pvalues)
    assert result.cutoff * result.slope <= result.n_discoveries + 1e-9


@pytest.mark.parametrize(("dependence", "method"), [("prds", "fdr_bh"), ("arbitrary", "fdr_by")])
def test_singletons_are_the_classical_procedures(rng, dependence, method):
    for _ in range(30):
        pvalues = rng.random(40) ** 5
        result = glsup(pvalues, [(i,) for i in range(40)], dependence=dependence)
        expected = np.flatnonzero(multipletests(pvalues, 0.05, method)[0])
        assert sorted(result.rejected_sets) == [(i,) for i in expected]


def test_slopes_are_those_of_the_corollaries():
    weights = np.r_[np.ones(6), np.full(15, np.log2(4 / 3))]
    arbitrary = weights.sum() * (1 + np.log(6)) - weights @ np.log(weights)
    for dependence, total in (("prds", weights.sum()), ("arbitrary", arbitrary)):
        result = glsup(np.ones(21), up_to_pairs(6), fdr=0.1, dependence=dependence)
        assert result.slope == pytest.approx(total / 0.1)


def test_a_pvalue_on_the_line_is_rejected():
    assert len(glsup([0.05] * 3, [(0,), (1,), (2,)]).rejected_sets) == 3


def test_a_repeated_set_counts_once():
    result = glsup([0.001, 0.002, 0.9], [(0, 1), (1, 0), (2,)])
    assert result.slope == glsup([1, 1], [(0, 1), (2,)]).slope
    assert list(result.rejected_pvalues) == [0.002]


def test_shredder_takes_the_largest_pvalue_among_ancestors():
    sets = [(0,), (1,), (2,), (3,), (0, 1), (2, 3), (0, 1, 2, 3)]
    result = glsup([1e-6, 0.9, 1e-6, 0.9, 1e-3, 0.8, 1e-4], sets, dependence="pprds")
    assert result.slope == 4 / 0.05
    assert result.rejected_sets == [(0,)]
    assert list(result.rejected_pvalues) == [1e-3]


@pytest.mark.parametrize(
    ("pvalues", "options", "message"),
    [
        ([0.1, 1.5], {}, r"in \[0, 1\]"),
        ([0.1, np.nan], {}, "NaN"),
        ([0.1], {}, "one p-value per set"),
        ([0.1, 0.1], {"fdr": 1}, "between 0 and 1"),
        ([0.1, 0.1], {"slope": -1}, "positive"),
        ([0.1, 0.1], {"dependence": "none"}, "'prds', 'arbitrary', 'pprds'"),
        ([0.1, 0.1], {"dependence": "pprds"}, "nested"),
    ],
)
def test_bad_input(pvalues, options, message):
    with pytest.raises(ValueError, match=message):
        glsup(pvalues, [(0, 1), (1, 2)], **options)


@given(hypergraphs.filter(len), st.integers(0, 1000))
def test_the_floor_equals_a_literal_scan(sets, seed):
    sets = list(dict.fromkeys(sets))
    pvalues = np.random.default_rng(seed).random(len(sets)) ** 3
    result = glsup(pvalues, sets, fdr=0.3, floor=0.3)
    assert result.slope == pytest.approx(sum(max(brute_force_size([s]), 0.3) for s in sets) / 0.3)
    assert set(result.rejected_sets) == literal_glsup(pvalues, sets, result.slope, 0.3)


def test_the_floor_holds_the_level_when_only_large_sets_are_tested(rng):
    sets = [range(start, start + 50) for start in range(0, 500, 50)]
    found = [
        bool(glsup(p, sets, fdr=0.2, floor=0.05).rejected_sets) for p in rng.random((1500, 10))
    ]
    assert np.mean(found) == pytest.approx(1 - 0.98**10, abs=0.03)
