import gc

import pytest

from dahjax.runtime.garbage import uncollected


@pytest.mark.parametrize("enabled", [True, False])
def test_the_users_collector_is_left_as_it_was(enabled):
    frozen = gc.get_freeze_count()
    (gc.enable if enabled else gc.disable)()
    try:
        with uncollected():
            assert not gc.isenabled()
        assert (gc.isenabled(), gc.get_freeze_count()) == (enabled, frozen)
    finally:
        gc.enable()
