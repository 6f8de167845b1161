"""R-style formulas as terms. formulaic expands the operators; it never evaluates anything."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

from dahjax.data.findings import shown
from dahjax.errors import InputError
from dahjax.formulas.expressions import parse_expression, quote, respelt_by_python
from dahjax.formulas.r_habits import QUOTED, advice, as_python, masked

if TYPE_CHECKING:
    from formulaic.parser.types import Factor

Term = tuple[str, ...]
"""The source of each factor in a product."""

MAX_LENGTH = 5_000
_MAX_POWER = 4
_MAX_TERMS = 5_000


@dataclass(frozen=True)
class Formula:
    """Fixed terms and, where it has `(terms | group)`, the terms that vary by that group."""

    terms: tuple[Term, ...] = ()
    intercept: bool = True
    random: "Formula | None" = None
    group: str | None = None

    @property
    def factors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> tuple[str, ...]:
        """The pilot's columns that the fixed and random terms read, without the group."""
        own = [column for factor in self.factors for column in parse_expression(factor).columns]
        return tuple(dict.fromkeys([*own, *(self.random.columns if self.random else ())]))

    def __str__(self) -> str:
        pieces = [":".join(term) for term in self.terms]
        if not self.intercept or not pieces:
            pieces.insert(0, str(int(self.intercept)))
        if self.random and self.group:
            pieces.append(f"({self.random} | {quote(self.group)})")
        return " + ".join(pieces)


def parse_formula(text: object) -> Formula:
    """Parse the right-hand side of a formula, refusing all but columns and the listed transforms."""
    if not isinstance(text, str) or not text.strip() or len(text) > MAX_LENGTH:
        raise InputError(
            f"{text!r:.80} is not a formula. Give text of at most {MAX_LENGTH:,} characters, such as "
            "'treatment + age', or '1' for no covariates."
        )
    return _parse(" ".join(text.splitlines()).strip().removeprefix("~").strip())


@lru_cache(maxsize=1024)
def _parse(text: str) -> Formula:
    if "~" in masked(text):
        raise InputError(f"The formula {shown(text)} names a response. Give only what comes after the '~'.")
    text = as_python(text)
    summands = _summands(text)
    grouped = [summand for summand in summands if "|" in masked(summand)]
    if not grouped:
        return _expand(text)
    bar = masked(grouped[0]).index("|")
    if len(grouped) > 1 or not re.fullmatch(r"\([^|]+\|\s*[\w.]+\s*\)", masked(grouped[0])):
        raise InputError(
            f"The random effects in {shown(text)} cannot be read. Add one term such as '(1 | hospital)' or "
            "'(1 + x | hospital)', with one column as the group. " + (advice(text) or "")
        )
    fixed = _expand(" + ".join(summand for summand in summands if summand not in grouped) or "1")
    group = grouped[0][bar + 1 : -1].strip().strip("`")
    return Formula(fixed.terms, fixed.intercept, _expand(grouped[0][1:bar].strip()), group)


def _summands(text: str) -> list[str]:
    """The pieces between top-level signs. A piece that is subtracted keeps its minus."""
    cuts, depth = [0], 0
    for position, letter in enumerate(masked(text)):
        depth += (letter in "([{") - (letter in ")]}")
        if letter in "+-" and depth == 0:
            cuts.append(position)
    pieces = (text[start:end] for start, end in zip(cuts, [*cuts[1:], len(text)], strict=True))
    return [piece.removeprefix("+").strip() for piece in pieces if piece.strip()]


def _most_terms(text: str) -> float:
    """A bound on the number of terms in a masked formula, found without expanding it."""
    sizes: dict[str, float] = {}

    def of_sum(flat: str) -> float:
        total = 0.0
        for summand in re.split(r"[+-]", flat):
            crossed = 1.0
            for product in re.split(r"(?<!\*)\*(?!\*)|/|%in%", summand):
                crossed *= 1 + math.prod(map(of_power, product.split(":")))
            total += crossed - 1
        return total

    def of_power(factor: str) -> float:
        base, *powers = (piece.strip() for piece in factor.split("**"))
        if not all(power.isdecimal() for power in powers) or math.prod(map(int, powers)) > _MAX_POWER:
            return math.inf
        return min(sizes.get(base, 1), _MAX_TERMS + 1) ** math.prod(map(int, powers))

    def named(group: re.Match[str]) -> str:
        name = f"#{len(sizes)}#"
        sizes[name] = 1 if group[1] else of_sum(group[2])
        return name

    text, replaced = re.sub(r"\{[^{}]*\}", "x", text), 1
    while replaced:
        text, replaced = re.subn(r"(\w?)\(([^()]*)\)", named, text)
    return of_sum(text)


def _without_calls(text: str) -> str:
    return re.sub(r"\w\((?:[^()]|\([^()]*\))*\)", "", text)


def _expand(text: str) -> Formula:
    if text == "1":
        return Formula()  # Fits without covariates never pay for importing formulaic.
    from formulaic import Formula as Parsed
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if _most_terms(masked(text)) > _MAX_TERMS:
        raise InputError(f"The formula {shown(text)} expands to too many interactions. List those you need.")
    hidden, names = _with_aliases(text)
    try:
        parsed = list(Parsed(hidden, _parser=DefaultFormulaParser(feature_flags=set())))
    except (FormulaicError, SyntaxError, ValueError, LookupError, TypeError, RecursionError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        remedy = advice(text) or "Join columns with +, * and :, and put unusual names in backticks."
        raise InputError(f"The formula {shown(text)} cannot be read: {cause:.200}. {remedy}") from error
    terms = [tuple(_source(factor, names) for factor in term.factors) for term in parsed if str(term) != "1"]
    return Formula(tuple(terms), intercept=len(terms) < len(parsed))


def _with_aliases(text: str) -> tuple[str, dict[str, str]]:
    """Hide the columns that formulaic would misread: it takes `1` for the intercept, and respells letters."""
    names = {}

    def alias(token: re.Match[str]) -> str:
        name, quoted = token[0].strip("`"), token[0].startswith("`")
        if token[0][0] in "'\"" or not (respelt_by_python(name) or (quoted and name.isdecimal())):
            return token[0]
        hidden = f"_column_{name.encode(errors='backslashreplace').hex()}_"
        names[hidden] = quote(name)
        return hidden

    return re.sub(rf"{QUOTED.pattern}|[\w.]+", alias, text), names


def _source(factor: "Factor", names: dict[str, str]) -> str:
    source = quote(factor.expr) if factor.eval_method.value == "lookup" else factor.expr
    source = re.sub(r"_column_[0-9a-f]+_", lambda alias: names.get(alias[0], alias[0]), source)
    parse_expression(source)
    # formulaic strips the braces from {a + b}, which must remain one factor when the formula is written out.
    is_whole = re.fullmatch(r"[\w.]*", _without_calls(masked(source))) or factor.expr.startswith("C(")
    return source if is_whole else f"I({source})"
