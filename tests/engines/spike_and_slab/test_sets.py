"""From draws to sets, and from sets to those that a level accepts."""

from types import SimpleNamespace

import numpy as np
import pytest

from hvs_sklearn import hypergraph_size
from hvs_sklearn._base.setlist import SetList
from hvs_sklearn._engines.spike_and_slab.basis import linear_basis
from hvs_sklearn._engines.spike_and_slab.credible_sets import (
    CredibleSets,
    Draws,
    cautious,
    credible_sets,
)
from hvs_sklearn._engines.spike_and_slab.credible_sets import accepted as positions_accepted
from hvs_sklearn._engines.spike_and_slab.posterior import Posterior

from .test_sampler import table_of


def accepted(candidates, fdr):
    sets, sequences, nulls = zip(*candidates, strict=True)
    sets = SetList.from_sets(sets)
    return list(sets.take(positions_accepted(sets, np.array(sequences), np.array(nulls), fdr)))


def test_the_smallest_set_that_the_level_allows():
    sequence = [((0,), 0, 0.3), ((0, 1), 0, 0.04), ((0, 1, 2), 0, 0.001)]
    assert [accepted(sequence, fdr) for fdr in (0.0005, 0.01, 0.05, 0.3)] == [
        [],
        [(0, 1, 2)],
        [(0, 1)],
        [(0,)],
    ]


def test_sure_sets_carry_a_weaker_one_only_so_far():
    sure = [((vertex,), vertex, 0.001) for vertex in range(20)]
    assert (20,) in accepted([*sure, ((20,), 20, 0.12)], 0.05)
    assert (20,) not in accepted([*sure, ((20,), 20, 0.2)], 0.05)


def test_wide_sets_do_not_carry_a_single_column():
    wide = [
        (tuple(range(9 * sequence, 9 * sequence + 9)), sequence, 0.001) for sequence in range(1, 6)
    ]
    assert (0,) not in accepted([*wide, ((0,), 0, 0.1)], 0.05)


def test_a_set_of_thousands_is_accepted():
    assert len(accepted([(range(3000), 0, 0.01)], 0.05)) == 1


def test_accepted_sets_are_disjoint_and_within_the_bound(rng):
    for _ in range(30):
        candidates = []
        for sequence in range(8):
            members = rng.permutation(30)[:4].tolist()
            nulls = np.sort(rng.exponential(0.1, 4))[::-1]
            candidates += [(tuple(sorted(members[: i + 1])), sequence, nulls[i]) for i in range(4)]
        sets = accepted(candidates, 0.05)
        null_of = {members: null for members, _, null in sorted(candidates, key=lambda c: -c[2])}
        assert len(set().union(*sets)) == sum(map(len, sets))
        false_size = sum(hypergraph_size([members]) * null_of[members] for members in sets)
        assert false_size <= 0.05 * hypergraph_size(sets)


def test_a_set_takes_substitutes_and_not_other_signals(rng):
    X = rng.normal(size=(50, 1)) + [0.1, 0.1, 0.1, 9] * rng.normal(size=(50, 4))
    table = table_of(X, X[:, 0])
    # Columns 0 and 1 take turns. Column 2 is like them, but always active. Column 3 is unlike.
    draws = [[0, 2]] * 12 + [[1, 2]] * 6 + [[3, 2]] * 2
    by_chain = [[np.array(draw) for draw in draws]] * 4
    credible = credible_sets(Draws(by_chain, linear_basis(table), 4), table)
    assert list(credible.sets)[:3] == [(2,), (0,), (0, 1)]
    assert cautious(credible.nulls)[:3] == pytest.approx([0, 0.4, 0.1])


def test_a_stuck_half_counts_against_a_set_and_is_noticed():
    nulls = np.array([[0.0], [0.0], [1.0], [1.0]])
    assert cautious(nulls) == [1]
    candidates = CredibleSets(SetList.from_sets([[0]]), np.array([0]), nulls)
    posterior = Posterior(None, SimpleNamespace(usual_size=1), None, candidates)
    assert posterior.disagreement == 0.5
    assert not posterior.is_settled
