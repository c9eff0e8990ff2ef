"""Testing a set against the additive model without it.

The variances of its null model are learnt again, so that rivals can take the set's place. The set's
lines, and each of its members' ranks, curves and products, then get a score test against that one
model, as in Lin (1997). Cauchy's combination joins them. None is tested given another, so they
cannot cancel. Each of those tests is a *part*.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from .._algebra.linalg import squared_norms
from .._base.batches import batches
from .._base.setlist import SetList
from .._base.typing import Edge, Floats, Ints, Mask
from ..backends._calibration import f_tail
from ..backends._protocol import Outcome
from .basis import PRODUCT
from .effects import Effect
from .hypotheses import TESTED_KINDS, from_cauchy, to_cauchy, whitening_of
from .model import AdditiveModel, Hypothesis, SetScores

# The shares of a set's level that go to its ranks, curves and products. Its lines have the rest.
# The first hold where the other columns show no bend, and the second where they plainly do. Half
# way between, their signs of a bend have the third p-value. See benchmarks/curves.py.
_SHARES_IF_STRAIGHT = np.array([0.03, 0.04, 0.03])
_SHARES_IF_BENT = np.array([0.25, 0.15, 0.1])
_HALF_BENT = 1e-3
# What is left to the lines of a table with no bend, whose ranks say what its lines do.
STRAIGHT_SHARE = 1 - float(_SHARES_IF_STRAIGHT[1:].sum())
# New variances and robust errors only raise a p-value, so one above this is spared them.
_CONTESTED = 0.05
# A set keeps the whole model's variances if it has this p-value even with next to no penalty on any
# term, as no rival could then take its place.
_UNRIVALLED = 1e-5
_SETS_PER_BATCH = 200
# So many of the strongest signs of a bend are tested again with robust errors.
_N_SIGNS = 5

# Stands for a set's lines, where alternatives are numbered.
_LINES = -1


class _Parts(NamedTuple):
    """Each part's set and alternative, and the run of that set's scores which it tests."""

    sets: Ints
    alternatives: Ints
    starts: Ints
    sizes: Ints

    def of_sets(self, is_kept: Mask) -> "_Parts":
        """Return the parts of some of the sets, which are numbered anew."""
        kept = _Parts(*(each[is_kept[self.sets]] for each in self))
        return kept._replace(sets=(np.cumsum(is_kept) - 1)[kept.sets])

    def without_lines(self) -> "_Parts":
        """Return the parts that test ranks, curves and products."""
        return _Parts(*(each[self.alternatives != _LINES] for each in self))


class _PartTests(NamedTuple):
    statistics: Floats
    df: Ints
    pvalues: Floats


def score_tests(model: AdditiveModel, sets: SetList, threshold: float) -> Outcome:
    """Test sets of design columns. A p-value above ``threshold`` may be a lower bound."""
    pvalues = np.empty(len(sets))
    df = np.empty(len(sets), dtype=int)
    is_exact = np.empty(len(sets), dtype=bool)
    for batch in batches(len(sets), _SETS_PER_BATCH):
        some = sets.take(np.arange(batch.start, batch.stop))
        tested = model.hypotheses(some)
        parts = _list_parts(model, some, tested)
        # A first look keeps the whole model's variances.
        found = _pvalues(model, some, parts, [model.scores(each, model.control) for each in tested])
        is_contested = found <= min(threshold, _CONTESTED)
        is_exact[batch] = is_contested | (found > _CONTESTED)
        if is_contested.any():
            closer = _examine(
                model,
                some.take(is_contested),
                parts.of_sets(is_contested),
                list(compress(tested, is_contested)),
            )
            found[is_contested] = np.maximum(found[is_contested], closer)
        pvalues[batch] = found
        df[batch] = [len(each.lines) for each in tested]
    return Outcome(np.full(len(sets), np.nan), np.where(df > 0, pvalues, np.nan), df, is_exact)


def _examine(
    model: AdditiveModel, sets: SetList, parts: _Parts, tested: list[Hypothesis]
) -> Floats:
    """Test the sets with their null models' own variances, and with robust errors."""
    looks = [model.scores(each, model.unpenalised) for each in tested]
    is_rivalled = _pvalues(model, sets, parts, looks) > _UNRIVALLED
    scores = [
        model.scores(each, model.relearnt(each) if is_open else model.control, is_robust=True)
        for each, is_open in zip(tested, is_rivalled, strict=True)
    ]
    return _pvalues(model, sets, parts, scores)


def effects(model: AdditiveModel, sets: SetList, cutoff: float) -> list[Effect]:
    """Name each set's blocks that add to its lines, by forward selection at this cut-off."""
    alternatives = model.alternatives
    tested = model.hypotheses(sets)
    parts = _list_parts(model, sets, tested).without_lines()
    scores = [model.scores(each, model.smooth).given(slice(len(each.lines))) for each in tested]
    shares = _shares(model, sets)
    shown: list[dict[Edge, None]] = [{} for _ in tested]
    while len(parts.sets):
        tests = _test_parts(model, parts, scores)
        # What a set's other terms still explain is noise to this one.
        left = np.array([each.explained for each in scores])[parts.sets] / model.dispersion
        noise = np.maximum(left - tests.statistics, 0) / model.residual_df
        noise += model.smooth_dispersion / model.dispersion
        pvalues = f_tail(tests.statistics / noise, tests.df, model.residual_df)
        pvalues *= sets.sizes[parts.sets] / alternatives.weights[parts.alternatives]
        pvalues /= shares[parts.sets, alternatives.kinds[parts.alternatives]]
        # P-values can underflow to 0, and then the statistics break the tie.
        order = np.lexsort((-tests.statistics, pvalues))
        order = order[pvalues[order] <= cutoff]
        owners, firsts = np.unique(parts.sets[order], return_index=True)
        for owner, best in zip(owners.tolist(), order[firsts].tolist(), strict=True):
            start = parts.starts[best]
            scores[owner] = scores[owner].given(slice(start, start + parts.sizes[best]))
            block = model.basis.blocks[alternatives.blocks[parts.alternatives[best]]]
            shown[owner][block.columns] = None
        goes_on = np.isin(parts.sets, owners)
        goes_on[order[firsts]] = False
        parts = _Parts(*(each[goes_on] for each in parts))
    return [Effect(tuple(each)) for each in shown]


def robust_bend_pvalue(model: AdditiveModel) -> float:
    """Test the strongest signs of a bend with robust errors, as a few wild rows can make them."""
    sets = model.bends.columns.take(np.argsort(-model.bends.values, kind="stable")[:_N_SIGNS])
    tested = model.hypotheses(sets)
    parts = _list_parts(model, sets, tested).without_lines()
    scores = [
        model.scores(each, model.smooth, is_robust=True).given(slice(len(each.lines)))
        for each in tested
    ]
    # Bonferroni's bound, over every column's alternatives.
    weights = model.alternatives.weights[parts.alternatives] / len(model.moments.slopes)
    return float(np.min(_test_parts(model, parts, scores).pvalues / weights, initial=1))


def _list_parts(model: AdditiveModel, sets: SetList, tested: list[Hypothesis]) -> _Parts:
    """List the sets' lines, and the alternatives of which they touch every term."""
    n_predictors = model.moments.n_predictors
    terms = model.alternatives.terms
    touched = model.basis.touching(sets) & model.is_tested
    has = np.logical_and.reduceat(touched[:, terms.members], terms.offsets[:-1], axis=1)
    owners, alternatives = np.nonzero(has)
    n_lines = np.array([len(each.lines) for each in tested], dtype=int)
    n_before = np.cumsum(touched, axis=1)[owners, terms.members[terms.offsets[alternatives]]] - 1
    with_lines = np.flatnonzero(n_lines)
    return _Parts(
        sets=np.r_[with_lines, owners],
        alternatives=np.r_[np.full(len(with_lines), _LINES), alternatives],
        starts=np.r_[0 * with_lines, n_lines[owners] + n_before * n_predictors],
        sizes=np.r_[n_lines[with_lines], terms.sizes[alternatives] * n_predictors],
    )


def _test_parts(model: AdditiveModel, parts: _Parts, scores: list[SetScores]) -> _PartTests:
    """Make the score tests, with robust errors if the scores have their directions."""
    # The sets' scores, and their matrices, are laid end to end. Parts of one size go together.
    widths = np.array([len(each.scores) for each in scores])
    all_scores = np.concatenate([each.scores for each in scores])
    all_information = np.concatenate([each.information.ravel() for each in scores])
    directions = [each.directions for each in scores if each.directions is not None]
    all_directions = np.concatenate(directions) if directions else None
    terms = model.alternatives.terms
    firsts = terms.members[terms.offsets[:-1]] * model.moments.n_predictors

    tests = _PartTests(np.empty(len(parts.sets)), 0 * parts.sets, np.empty(len(parts.sets)))
    for size in np.unique(parts.sizes):
        which = np.flatnonzero(parts.sizes == size)
        owners = parts.sets[which]
        own = parts.starts[which, None] + np.arange(size)
        cells = own[:, :, None] * widths[owners, None, None] + own[:, None]
        cells += (np.cumsum(widths**2) - widths**2)[owners, None, None]
        places = own + (np.cumsum(widths) - widths)[owners, None]
        # A set's lines have length 1, and an alternative is as long as its first term.
        alternatives = parts.alternatives[which]
        lengths = np.where(alternatives == _LINES, 1, model.lengths[firsts[alternatives]])
        whitening = whitening_of(all_information[cells], lengths[:, None])

        white = np.einsum("mab,mb->ma", whitening, all_scores[places])
        statistics = squared_norms(white) / model.dispersion
        df = np.maximum(whitening.any(axis=2).sum(axis=1), 1)
        pvalues = f_tail(statistics, df, model.residual_df)
        small = np.flatnonzero(pvalues <= _CONTESTED)
        if all_directions is not None and len(small):
            reference = model.reference(whitening[small] @ all_directions[places[small]])
            robust = reference.pvalues(statistics[small], df[small])
            pvalues[small] = np.maximum(pvalues[small], robust)
        tests.statistics[which] = statistics
        tests.df[which] = df
        tests.pvalues[which] = pvalues
    return tests


def _shares(model: AdditiveModel, sets: SetList) -> Floats:
    """Return each set's shares, by the other columns' bends, so that its own luck has no say."""
    bent = _HALF_BENT / (_HALF_BENT + model.bends.without(sets))
    return _SHARES_IF_STRAIGHT + np.outer(bent, _SHARES_IF_BENT - _SHARES_IF_STRAIGHT)


def _pvalues(model: AdditiveModel, sets: SetList, parts: _Parts, scores: list[SetScores]) -> Floats:
    """Test the parts, and join each set's p-values."""
    alternatives = model.alternatives
    shares = _shares(model, sets)
    is_line = parts.alternatives == _LINES
    own = parts.alternatives[~is_line]
    owners = parts.sets[~is_line]
    weights = np.zeros(len(is_line))
    weights[~is_line] = shares[owners, alternatives.kinds[own]] * alternatives.weights[own]
    weights /= sets.sizes[parts.sets]
    # The lines also get the shares of the members that have no ranks or curve in the model.
    products = TESTED_KINDS.index(PRODUCT)
    is_smooth = alternatives.kinds[own] != products
    spent = np.bincount(owners, weights[~is_line] * is_smooth, len(sets)) + shares[:, products]
    weights[is_line] = 1 - spent[parts.sets[is_line]]
    values = weights * to_cauchy(_test_parts(model, parts, scores).pvalues)
    return from_cauchy(np.bincount(parts.sets, values, len(sets)).astype(float))
