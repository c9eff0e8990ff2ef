import math
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hvs_sklearn import HypergraphSelector, glsup, hypergraph_size
from hvs_sklearn._base.setlist import SetList
from hvs_sklearn.datasets import make_correlated_regression
from hvs_sklearn.sizing import AutoSizing, ImportanceSizing, IsotonicSizing, NestedSizing
from hvs_sklearn.sizing._counting import eliminate
from hvs_sklearn.sizing._sequences import sample_shares

from ..oracles import brute_force_size, hypergraphs

MIXED = [(0, 1), (1, 2, 3), (7,), (3, 4), (2, 5, 6, 8), (0, 4, 5), (6, 9), (1, 2), (8, 9, 0)]
SAMPLERS = [ImportanceSizing, NestedSizing, IsotonicSizing]


@given(hypergraphs)
def test_size_equals_enumeration(sets):
    assert hypergraph_size(sets, sizing="exact") == pytest.approx(brute_force_size(sets), abs=1e-12)


def test_thousands_of_vertices_do_not_overflow():
    assert hypergraph_size([(i,) for i in range(5000)]) == 5000
    pairs = [(i, i + 1) for i in range(0, 5000, 2)]
    assert hypergraph_size(pairs) == pytest.approx(2500 * math.log2(4 / 3))


@pytest.mark.parametrize("sizing", ["exact", "sampled", NestedSizing()])
def test_a_large_set_keeps_its_weight(sizing):
    size = hypergraph_size([range(200)], sizing=sizing)
    assert size == pytest.approx(2.0**-200 / math.log(2), rel=1e-12, abs=0)


def test_a_long_path_counts_fibonacci_numbers():
    counts = [1, 2]
    for _ in range(4999):
        counts.append(counts[-1] + counts[-2])
    size = AutoSizing().size([(i, i + 1) for i in range(4999)])
    assert size.exact
    assert size.value == pytest.approx(5000 - math.log2(counts[-1]))


def test_a_dense_graph_is_sampled_or_refused(rng):
    graph = [pair for pair in combinations(range(300), 2) if rng.random() < 0.3]
    size = AutoSizing(n_samples=200).size([*graph, (300,)], random_state=0)
    # The expected number of independent sets of a random graph, which is concentrated.
    expected = sum(math.comb(300, k) * 0.7 ** math.comb(k, 2) for k in range(40))
    assert not size.exact
    assert size.value == pytest.approx(301 - math.log2(expected), abs=1)
    with pytest.raises(ValueError, match='sizing="auto"'):
        hypergraph_size(graph, sizing="exact")


def assert_unbiased(shares, sets):
    error = np.std(shares) / len(shares) ** 0.5
    assert abs(np.mean(shares) - 2 ** -brute_force_size(sets)) <= 4 * error + 1e-12


def test_algorithm_1_is_unbiased():
    sizes = [ImportanceSizing(200).size(MIXED, seed).value for seed in range(150)]
    assert_unbiased(np.exp2(-np.array(sizes)), MIXED)


def test_algorithm_2_is_unbiased_for_every_hypergraph_in_the_sequence():
    sizes = np.array([NestedSizing(50).sizes(MIXED, seed) for seed in range(150)])[:, :, 0]
    for count, column in enumerate(sizes.T, start=1):
        assert_unbiased(np.exp2(-column), MIXED[:count])


def test_the_samples_of_algorithm_3_are_unbiased_at_every_cutoff(rng):
    levels = np.repeat(np.arange(len(MIXED) + 1), 4000)
    shares = np.exp(sample_shares(SetList.from_sets(MIXED), levels, rng))
    for count in range(len(MIXED) + 1):
        assert_unbiased(shares[levels == count], MIXED[:count])


def test_standard_errors_match_the_spread():
    first = np.array([ImportanceSizing(200).size(MIXED, seed) for seed in range(80)])
    second = np.array([NestedSizing(200).sizes(MIXED, seed)[-1] for seed in range(80)])
    for sizes in (first, second):
        assert sizes[:, 1].mean() == pytest.approx(sizes[:, 0].std(), rel=0.3)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_samplers_drive_the_step_up(sampler):
    X, y, _ = make_correlated_regression(400, 90, rho=0.95, random_state=0)
    exact = HypergraphSelector(sets="pairs").fit(X, y)
    selector = HypergraphSelector(sets="pairs", sizing=sampler(), random_state=0)
    first = selector.fit(X, y).n_discoveries_
    assert first == pytest.approx(exact.n_discoveries_, rel=0.02)
    assert exact.sizing_exact_
    assert not selector.sizing_exact_
    assert selector.n_discoveries_se_ > 0
    assert selector.fit(X, y).n_discoveries_ == first


@pytest.mark.parametrize(
    ("sets", "options", "message"),
    [
        ([()], {}, "empty set"),
        ([0, 1], {}, "list of sets"),
        ([(0, "a")], {}, "all non-negative integers or all strings"),
        ([(0,)], {"sizing": "fast"}, "'auto', 'exact', 'sampled'"),
        ([(0,)], {"sizing": ImportanceSizing(1)}, "n_samples"),
    ],
)
def test_bad_input(sets, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hypergraph_size(sets, **options)


STARS = [(6 * star, 6 * star + leaf) for star in range(150) for leaf in range(1, 6)]
CHAIN = [(6 * star, 6 * star + 6) for star in range(149)]


def chained_stars_size():
    """Count by the state of the last centre: a chosen one bars its leaves and the next centre."""
    free = 32
    chosen = 1
    for _ in range(149):
        either = free + chosen
        chosen = free
        free = 32 * either
    return 900 - math.log2(free + chosen)


@pytest.mark.parametrize("sizing", ["auto", "exact", "sampled", NestedSizing(100)], ids=str)
def test_forests_are_counted_by_every_sizing(sizing):
    singles = [(900 + i,) for i in range(10)]
    cases = [(STARS + singles, 10 + 150 * math.log2(64 / 33))]
    if not isinstance(sizing, NestedSizing):
        cases.append((STARS + CHAIN, chained_stars_size()))
    for sets, expected in cases:
        result = glsup(np.full(len(sets), 1e-9), sets, sizing=sizing, random_state=0)
        assert result.n_discoveries == pytest.approx(expected, rel=1e-12)


@given(st.lists(st.frozensets(st.integers(0, 11), min_size=2, max_size=7), min_size=1, max_size=20))
def test_elimination_equals_enumeration(sets):
    value = eliminate([tuple(sorted(members)) for members in sets], 10**6)
    assert value is None or value == pytest.approx(brute_force_size(sets), abs=1e-12)
    assert value is not None or len(sets) > 2


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_sampling_error_adds_no_rejection(sampler):
    """The triangles together fall just short of the line, so none may be rejected."""
    sets = [pair for at in range(0, 60, 3) for pair in combinations(range(at, at + 3), 2)]
    sets += [(at + 2, at + 3) for at in range(0, 60, 6)]
    pvalues = np.full(len(sets), (hypergraph_size(sets) + 1e-6) / 100)
    for seed in range(10):
        result = glsup(pvalues, sets, slope=100, sizing=sampler(200), random_state=seed)
        assert result.rejected_sets == []


def test_too_few_effective_samples_give_a_bound_and_say_so(rng):
    tangle = [tuple(sorted(pair)) for pair in 6 * rng.choice(150, (500, 2)) if pair[0] != pair[1]]
    with pytest.warns(UserWarning, match="lower bound.*n_samples"):
        size = AutoSizing(budget=10_000, n_samples=300).size(STARS + tangle, random_state=0)
    # A centre is chosen in one independent set of 33, so a tangling pair removes under 1 in 1089.
    stars = 150 * math.log2(64 / 33)
    assert stars - 20 < size.value <= stars - len(tangle) * math.log2(1 - 1 / 1089) + 3 * size[1]
