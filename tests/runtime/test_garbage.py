import gc

import pytest

from cocojax.runtime.garbage import fewer_collections


@pytest.mark.parametrize(("users", "inside"), [(700, 100_000), (0, 0), (10**6, 10**6)])
def test_the_threshold_is_only_raised_and_is_given_back(users, inside):
    before = gc.get_threshold()
    try:
        gc.set_threshold(users)
        with fewer_collections():
            assert gc.get_threshold()[0] == inside
        assert gc.get_threshold()[0] == users
    finally:
        gc.set_threshold(*before)
