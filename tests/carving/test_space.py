"""The free space of a volume."""

from hypothesis import given
from hypothesis import strategies as st

from jpegmend.carving.space import FreeSpace


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 8)), max_size=12), st.integers(0, 40))
def test_free_space_is_what_no_claim_covers(claims, here):
    space, free = FreeSpace(40 * 512), set(range(40))
    for first, count in claims:
        space.claim([(512 * first, 512 * (first + count))])
        free -= set(range(first, first + count))
    spans = [*reversed(list(space.before(512 * here))), *space.after(512 * here)]
    assert [at // 512 for start, end in spans for at in range(start, end, 512)] == sorted(free)
    assert {sector for sector in range(50) if 512 * sector in space} == free
