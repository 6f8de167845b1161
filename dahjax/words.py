"""Numbers and lists as sentences have them."""

import shlex
import subprocess
import sys
from collections.abc import Sequence


def level(share: float) -> str:
    """A share that was chosen, so has no more digits than were given."""
    return f"{100 * share:.6g}%"


def number(value: float) -> str:
    return f"{value:.3g}" if abs(value) < 100 else f"{round(value, 1):,g}"


def days(count: float) -> str:
    return f"{number(count)} day{'' if number(abs(count)) == '1' else 's'}"


def joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def command_line(words: Sequence[str]) -> str:
    """Quoted for this system's shell: that of Windows takes single quotes literally."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
