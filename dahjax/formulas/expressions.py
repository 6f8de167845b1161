"""The factors of a formula, such as `log(cost + 1)`, read from their syntax tree.

Nothing here calls `eval`: a node that is not listed has no meaning, so a formula can run no other code.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any, cast

import numpy as np
import pandas as pd

from dahjax.data.cells.values import as_list, spelling
from dahjax.data.findings import shown
from dahjax.errors import InputError, suggest
from dahjax.formulas.r_habits import QUOTED, advice

MAX_SPLINE_COLUMNS = 50

_ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    "I": np.asarray,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sqrt": np.sqrt,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "floor": np.floor,
    "ceiling": np.ceil,
    "ifelse": np.where,
    "trunc": np.trunc,
}
# Transforms that learn from the pilot, with the options that each takes, in their positional order.
_STATEFUL = {
    "center": (),
    "scale": (),
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
    "cr": ("df", "knots"),
}
_CATEGORICAL = ("C", "factor", "relevel")
_CONTRASTS = ("contr.treatment", "Treatment")
_OPERATORS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.USub: np.negative,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}

State = dict[str, dict[str, object]]


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Call:
    function: Callable[..., np.ndarray]
    arguments: tuple["Node", ...]


@dataclass(frozen=True)
class Transform:
    name: str
    argument: "Node"
    options: dict[str, object]
    key: str


Node = Column | Call | Transform | str | float


@dataclass(frozen=True)
class Expression:
    """A checked factor. `reference` and `levels` are what `C(...)` asked for."""

    label: str
    tree: Node
    categorical: bool = False
    reference: object = None
    levels: tuple[object, ...] | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(_columns(self.tree)))

    def evaluate(self, table: pd.DataFrame, state: State) -> np.ndarray:
        """One value, or one row of a basis, for each row of `table`. Transforms fill an empty `state`."""
        try:
            with np.errstate(all="ignore"):
                return np.asarray(_evaluate(self.tree, table, state))
        except (TypeError, ValueError, LookupError) as error:
            raise InputError(
                f"{self.label} cannot be computed: {error}. Check its options, and that it is given numbers."
            ) from error


def respelt_by_python(name: str) -> bool:
    """Python's parser turns some letters into others, such as the micro sign into mu."""
    return not unicodedata.is_normalized("NFKC", name)


def quote(name: str) -> str:
    """A column's name as a formula must spell it."""
    is_plain = name.isidentifier() and not keyword.iskeyword(name) and not respelt_by_python(name)
    return name if is_plain else f"`{name}`"


@lru_cache(maxsize=1024)
def parse_expression(source: str) -> Expression:
    """Check a factor against the listed operators and transforms."""
    try:
        return _Reader(source).expression()
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise _refusal(source) from error


def _refusal(source: str) -> InputError:
    names = ", ".join([*_ELEMENTWISE, *_STATEFUL, *_CATEGORICAL])
    remedy = advice(re.sub("[&!<>=]=|[&!<>]", " ", source)) or (
        "Use column names (in backticks if they are unusual), numbers, arithmetic, comparisons, "
        f"& | ! inside I(), and the transforms {names}."
    )
    return InputError(f"{shown(source)} is not allowed in a formula. {remedy}")


def _literal(node: ast.expr) -> Any:  # a user's constant, of whatever type they wrote
    """A constant, or a list of them, which may be written as R's c(...)."""
    if isinstance(node, ast.Call) and _dotted(node.func) == "c" and not node.keywords:
        return [ast.literal_eval(item) for item in node.args]
    return ast.literal_eval(node)


def _dotted(node: ast.AST) -> str:
    if isinstance(node, ast.Attribute) and not node.attr.startswith("_"):
        return f"{_dotted(node.value)}.{node.attr}"
    if isinstance(node, ast.Name):
        return node.id
    raise ValueError("not a name")


class _Reader:
    def __init__(self, source: str) -> None:
        self.source = source
        self.names: dict[str, str] = {}

    def _alias(self, match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        alias = f"_quoted_{len(self.names)}_"
        self.names[alias] = match[0][1:-1]
        return alias

    def _text(self, node: ast.AST) -> str:
        return re.sub(r"_quoted_\d+_", lambda alias: self.names.get(alias[0], alias[0]), ast.unparse(node))

    def expression(self) -> Expression:
        root = ast.parse(QUOTED.sub(self._alias, self.source), mode="eval").body
        if isinstance(root, ast.Call) and _dotted(root.func) in _CATEGORICAL and root.args:
            expression = self._categorical(root)
        else:
            expression = Expression(self._text(root), self._node(root))
        if not expression.columns:
            raise _refusal(self.source)
        return expression

    def _categorical(self, call: ast.Call) -> Expression:
        references = list(call.args[1:])
        levels = None
        for option in call.keywords:
            if option.arg == "levels":
                levels = tuple(_literal(option.value))
            elif option.arg in ("reference", "ref", "contrasts"):
                references.append(option.value)
            else:
                raise _refusal(self.source)
        if references and isinstance(references[0], ast.Call) and _dotted(references[0].func) in _CONTRASTS:
            references[:1] = [*references[0].args, *(option.value for option in references[0].keywords)]
        if len(references) > 1:
            raise _refusal(self.source)
        reference = ast.literal_eval(references[0]) if references else None
        inner = call.args[0]
        if isinstance(inner, ast.Call) and _dotted(inner.func) in _CATEGORICAL and inner.args:
            within = self._categorical(inner)
            chosen = within.reference if reference is None else reference
            return replace(within, reference=chosen, levels=levels or within.levels)
        return Expression(self._text(call.args[0]), self._node(call.args[0]), True, reference, levels)

    def _node(self, node: ast.AST) -> Node:
        match node:
            case ast.Name() | ast.Attribute():
                return Column(self.names.get(_dotted(node), _dotted(node)))
            case ast.Constant(value=str() as text):
                return text
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return Call(_OPERATORS[type(op)], (self._node(operand),))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return Call(_OPERATORS[type(op)], (self._node(left), self._node(right)))
            case ast.BoolOp(op, values):
                return reduce(lambda *pair: Call(_OPERATORS[type(op)], pair), map(self._node, values))
            case ast.Compare(left, [ast.In()], [right]) if not isinstance(left, ast.BinOp):
                items = cast("list[str | float]", as_list(_literal(right)))
                tests: list[ast.expr] = [
                    ast.Compare(left, [ast.Eq()], [ast.Constant(item)]) for item in items
                ]
                return self._node(ast.BoolOp(ast.Or(), tests))
            case ast.Call(args=[_, *_]):
                return self._call(node)
        raise _refusal(self.source)

    def _call(self, call: ast.Call) -> Node:
        name = _dotted(call.func).removeprefix("np.")
        bases = [*call.args[1:], *(option.value for option in call.keywords if option.arg == "base")]
        if name == "log" and len(bases) == len(call.args) + len(call.keywords) - 1 == 1:
            return Call(
                np.divide, tuple(Call(np.log, (self._node(item),)) for item in (call.args[0], *bases))
            )
        if name in _ELEMENTWISE:
            arguments = 3 if name == "ifelse" else getattr(_ELEMENTWISE[name], "nin", 1)
            if call.keywords or len(call.args) != arguments:
                raise _refusal(self.source)
            if name == "ifelse" and any(isinstance(self._node(item), str) for item in call.args):
                raise InputError(
                    f"{shown(self.source)} gives text. Write the condition alone, as I(age > 60)."
                )
            return Call(_ELEMENTWISE[name], tuple(map(self._node, call.args)))
        if name not in _STATEFUL or len(call.args) - 1 > len(_STATEFUL[name]):
            raise _refusal(self.source)
        given = dict(zip(_STATEFUL[name], call.args[1:], strict=False))
        given |= {str(option.arg): option.value for option in call.keywords}
        options = {option: _literal(value) for option, value in given.items()}
        for option, value in options.items():
            if option not in _STATEFUL[name]:
                remedy = suggest(option, _STATEFUL[name]) if _STATEFUL[name] else "It takes none."
                remedy = advice(self.source) or remedy
                raise InputError(f"{name} has no option {option!r}, in {shown(self.source)}. {remedy}")
            if not 0 < (len(value) if option == "knots" else value) <= MAX_SPLINE_COLUMNS:
                raise InputError(f"{option} in {self.source!r} must count from 1 to {MAX_SPLINE_COLUMNS}.")
        return Transform(name, self._node(call.args[0]), options, self._text(call))


def _columns(tree: Node) -> Iterator[str]:
    match tree:
        case Column(name):
            yield name
        case Transform(argument=argument):
            yield from _columns(argument)
        case Call(arguments=arguments):
            for argument in arguments:
                yield from _columns(argument)


def _evaluate(tree: Node, table: pd.DataFrame, state: State) -> np.ndarray | str | float:
    match tree:
        case Column(name):
            numeric = pd.api.types.is_numeric_dtype(table[name])
            return table[name].to_numpy(float if numeric else object)
        case Call(function, arguments):
            values = [_evaluate(argument, table, state) for argument in arguments]
            if function in (np.equal, np.not_equal):
                values = [_comparable(one, other) for one, other in zip(values, values[::-1], strict=True)]
            else:
                values = [np.asarray(value, float) for value in values]
            return np.asarray(function(*values), float)
        case Transform(argument=argument):
            return _transform(tree, np.asarray(_evaluate(argument, table, state), float), state)
    return tree


def _comparable(value: np.ndarray | str | float, other: object) -> np.ndarray | str | float:
    """A constant as the `other` side holds it: yes and no are read as numbers, and R's factors as text."""
    if isinstance(value, np.ndarray) or not isinstance(other, np.ndarray):
        return value
    levels = pd.unique(other.ravel()).tolist()
    if value in levels or isinstance(value, str) == (other.dtype == object):
        return value
    return next((level for level in levels if spelling(level) == spelling(value)), np.nan)


def _transform(transform: Transform, values: np.ndarray, state: State) -> np.ndarray:
    from formulaic.transforms import TRANSFORMS

    if not np.isfinite(values).all():
        return values  # The caller names the rows.
    # A cubic grows wildly beyond its last knot, and an uncentred natural spline would repeat the intercept.
    fixed = {"bs": {"extrapolation": "clip"}, "cr": {"constraints": "center"}}.get(transform.name, {})
    learnt = {key: _thawed(item) for key, item in state.get(transform.key, {}).items()}
    result = TRANSFORMS[transform.name](values, **transform.options, **fixed, _state=learnt)
    state.setdefault(transform.key, {key: _frozen(item) for key, item in learnt.items()})
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        return np.column_stack([basis for key, basis in result.items() if not str(key).startswith("__")])
    return np.asarray(result)


def _frozen(value: object) -> object:
    """A transform's state as JSON holds it."""
    if isinstance(value, dict):
        return {str(key): _frozen(item) for key, item in value.items()}
    return np.asarray(value).tolist()


def _thawed(value: object) -> object:
    if isinstance(value, dict):
        return {int(key) if key.isdigit() else key: _thawed(item) for key, item in value.items()}
    return np.asarray(value, float) if isinstance(value, list) else value
