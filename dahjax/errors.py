"""The exceptions that dahjax raises, and the wording that their messages share."""

from collections.abc import Iterable
from difflib import get_close_matches

# A screen of 24 lines of 80.
_MOST_CHARACTERS, _MOST_LINES, _MOST_CHOICES = 1500, 22, 30


class _Readable(Exception):
    """An error that fits a screen. The cause comes first and the remedy last, so the middle gives way."""

    def __init__(self, message: str = "", *details: object) -> None:
        lines = str(message).split("\n")
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES - 3 : -2] = [f"... and {len(lines) - _MOST_LINES + 1:,} more lines"]
        text = "\n".join(lines)
        if len(text) > _MOST_CHARACTERS:
            text = f"{text[: _MOST_CHARACTERS // 2]} ... {text[-_MOST_CHARACTERS // 3 :]}"
        super().__init__(text, *details)


class InputError(_Readable, ValueError):
    """A fault in the user's input. The message names the cause and the remedy."""


class OutOfReach(InputError):
    """No coefficient gives the effect, or no size the power, that was asked for."""


class FitError(_Readable, RuntimeError):
    """A fit that did not converge was asked for a result."""


def suggest(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest of `choices` to a misspelt `word`, or lists them all."""
    names = [str(choice) for choice in choices]
    folded = {name.casefold(): name for name in names}
    nearest = get_close_matches(str(word).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    more = f" and {len(names) - _MOST_CHOICES:,} more" * (len(names) > _MOST_CHOICES)
    return f"Choose from {', '.join(map(repr, names[:_MOST_CHOICES]))}{more}."
