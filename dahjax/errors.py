"""The exceptions that dahjax raises, and the wording that their messages share."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A fault in the user's input. The message names the cause and the remedy."""


class OutOfReach(InputError):
    """No coefficient gives the effect, or no size the power, that was asked for."""


class FitError(RuntimeError):
    """A fit that did not converge was asked for a result."""


def suggest(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest of `choices` to a misspelt `word`, or lists them all."""
    names = [str(choice) for choice in choices]
    folded = {name.casefold(): name for name in names}
    nearest = get_close_matches(str(word).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {', '.join(map(repr, names))}."
