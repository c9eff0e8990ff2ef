from hypothesis import given
from hypothesis import strategies as st

from hvs_sklearn._base.setlist import SetList

from ..oracles import hypergraphs


@given(hypergraphs, st.slices(14))
def test_a_set_list_reads_like_a_list(sets, part):
    expected = [tuple(sorted(s)) for s in sets]
    packed = SetList.from_sets(sets)
    assert list(packed) == [packed[i] for i in range(-len(sets), 0)] == expected
    assert packed[part] == expected[part]
    assert list(packed.first(len(sets) // 2)) == expected[: len(sets) // 2]
    assert packed.width == max((max(each) + 1 for each in expected), default=0)
