"""A study's value as the text of a box, and back. Nothing is judged here: the study's own checks do that."""

import json
import re
import tomllib
from collections.abc import Mapping
from decimal import Decimal

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")


def text_of(value: object, *, verbatim: bool = False) -> str:
    """Text needs no quotes in a `verbatim` box, nor elsewhere if it cannot be taken for anything else."""
    if value is None:
        return ""
    if isinstance(value, str) and (verbatim or (value.isprintable() and value_of(value) == value)):
        return value
    text = _toml(value)
    return text[1:-1] if isinstance(value, list | Mapping) and value_of(text[1:-1]) == value else text


def value_of(text: str, *, verbatim: bool = False, share: bool = False) -> object:
    """An empty box is None. Lists and tables need no brackets, and a `share` may be a percentage."""
    if not (trimmed := text.strip()):
        return None
    if verbatim:
        return text
    # A comma with no space may be a decimal or thousands mark, so it never separates two numbers.
    numbers = [_number(each, share) for each in re.split(r"[,;]?\s+(?![\s%])", trimmed)]
    if None not in numbers:
        return numbers if numbers[1:] else numbers[0]
    for form in ("{}", "{{{}}}", *["[{}]"] * ('"' in trimmed)):
        try:
            return tomllib.loads(f"value = {form.format(trimmed)}")["value"]
        except (ValueError, RecursionError):
            continue
    return trimmed


def _number(text: str, share: bool) -> float | None:
    digits = text.removesuffix("%").rstrip() if share else text
    if len(digits) > 40 or not _NUMBER.fullmatch(digits):
        return None
    if digits != text:
        return float(Decimal(digits) / 100)
    return int(digits) if digits.lstrip("+-").isdigit() else float(digits)


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        keys = [key if re.fullmatch(r"[A-Za-z_]+", key) else _toml(key) for key in value]
        return "{" + ", ".join(f"{k} = {_toml(v)}" for k, v in zip(keys, value.values(), strict=True)) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
