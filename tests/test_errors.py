import pytest

import dahjax as dj


@pytest.mark.parametrize("given", ["x" * 9_000, "line\n" * 200])
def test_an_error_fits_a_screen_and_keeps_its_cause_and_remedy(given):
    message = str(dj.InputError(f"The stay is {given}. Give a number."))
    assert len(message) <= 1_600
    assert message.count("\n") <= 24
    assert message.startswith("The stay is")
    assert message.endswith("Give a number.")
