"""Work that is shared between threads, at any depth."""

import threading

import pytest

from nilearn_smfpca.runtime.threads import parallel_map, threads, together


@pytest.mark.parametrize("count", [1, 2, 5])
def test_nested_maps_keep_their_order_and_use_no_further_threads(count):
    seen = set()

    def cell(i, j):
        seen.add(threading.get_ident())
        return parallel_map(lambda k: (i, j, k), range(3))

    with threads(count):
        found = parallel_map(lambda i: parallel_map(lambda j: cell(i, j), range(7)), range(9))
    assert found == [[[(i, j, k) for k in range(3)] for j in range(7)] for i in range(9)]
    assert len(seen) <= count


def test_a_thread_without_work_helps_with_an_inner_map():
    both = threading.Barrier(2, timeout=30)  # passed only by two threads at once
    with threads(2):
        _, places = together(int, lambda: parallel_map(lambda _: both.wait(), range(2)))
    assert sorted(places) == [0, 1]


@pytest.mark.parametrize("count", [1, 3])
def test_the_first_failure_is_the_one_raised(count):
    def check(number):
        if number >= 12:
            raise ValueError(number)

    with threads(count), pytest.raises(ValueError, match=r"^12$"):
        parallel_map(lambda ten: parallel_map(check, range(ten, ten + 10)), range(0, 90, 10))
