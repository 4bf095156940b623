import platform

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only glibc has arenas")


@pytest.mark.parametrize(("settings", "heaps"), [({}, 1), ({"MALLOC_ARENA_MAX": "2"}, 2)])
def test_threads_share_one_heap_unless_the_operator_says_otherwise(toy_for, settings, heaps):
    toy = toy_for(**settings)
    assert toy.get("/heaps").ok
    assert toy.output.count("Arena ") == heaps
