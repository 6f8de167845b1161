"""Link functions, each with the range of values that its parameter may take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from dahjax.errors import InputError

Numbers = float | np.ndarray | jax.Array


class Parameter(Protocol):
    """To a type checker, a field that takes any numbers and is an array where it is computed with."""

    def __get__(self, tree: object, owner: type) -> jax.Array: ...
    def __set__(self, tree: object, value: Numbers | Sequence[object]) -> None: ...


def namespace(*values: object) -> ModuleType:
    """NumPy unless a value is a JAX array, so that plain numbers keep float64 and compile nothing."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def numbers(name: str, value: object) -> Any:
    """`value` as a number or an array. Scalars and JAX arrays pass through with their dtype."""
    if isinstance(value, jax.Array):
        return value
    holds_jax = isinstance(value, list | tuple) and namespace(*jax.tree.leaves(value)) is jnp
    try:
        if holds_jax:
            return jnp.asarray(value)
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}. Give numbers, in rows of one length.") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} is {value!r}. Give a number or an array of numbers.")
    return value if isinstance(value, int | float) else array


def require(name: str, value: object, allowed: Callable[[np.ndarray], np.ndarray], remedy: str) -> Any:
    """`value` as numbers, once every entry is `allowed`. A traced value cannot be looked at."""
    value = numbers(name, value)
    if not isinstance(value, jax.core.Tracer):
        array = np.asarray(value)
        wrong = array[~(np.isfinite(array) & allowed(array))]
        if wrong.size:
            raise InputError(f"{name} {'holds' if array.ndim else 'is'} {wrong[0].item()!r}. {remedy}")
    return value


@dataclass(frozen=True)
class Link:
    """Maps a parameter to the whole real line, where regressions and effects add up."""

    name: str
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    allowed: Callable[[np.ndarray], np.ndarray]
    remedy: str

    def checked(self, name: str, value: object) -> Any:
        return require(name, value, self.allowed, self.remedy)

    def shift(self, value: Numbers, coefficient: Numbers) -> Any:
        shifted = self.inverse(self.forward(value) + coefficient)
        return shifted.item() if isinstance(shifted, np.generic) else shifted


def _logit(p: Numbers) -> Any:
    xp = namespace(p)
    with np.errstate(divide="ignore"):
        return xp.log(p) - xp.log1p(-p)


def _expit(x: Numbers) -> Any:
    return jax.nn.sigmoid(x) if isinstance(x, jax.Array) else np.exp(-np.logaddexp(0.0, -x))


LOG = Link(
    "log",
    lambda value: namespace(value).log(value),
    lambda value: namespace(value).exp(value),
    lambda value: value > 0,
    "Give a number above 0.",
)
LOGIT = Link("logit", _logit, _expit, lambda p: (p >= 0) & (p <= 1), "Give a probability from 0 to 1.")
IDENTITY = Link("identity", lambda value: value, lambda value: value, np.isfinite, "Give a finite number.")
