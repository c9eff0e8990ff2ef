import pytest

from hvs_sklearn._base.batches import batches_within, even_batches


@pytest.mark.parametrize(
    ("count", "cells_each", "expected"),
    [(0, 3, []), (7, 3, [3, 3, 1]), (2, 50, [1, 1]), (12, 0, [10, 2])],
)
def test_batches_keep_to_the_budget_and_hold_one_item_at_least(count, cells_each, expected):
    found = [range(count)[batch] for batch in batches_within(count, cells_each, budget=10)]
    assert [len(batch) for batch in found] == expected
    assert [item for batch in found for item in batch] == list(range(count))


def test_even_batches_are_never_empty():
    assert [batch.tolist() for batch in even_batches(5, 2)] == [[0, 1, 2], [3, 4]]
    assert [batch.tolist() for batch in even_batches(2, 5)] == [[0], [1]]
    assert even_batches(0, 1) == []
