"""The frozen pytree that distributions and models are built on."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, dataclass_transform

import jax
import numpy as np


def static() -> Any:
    """Marks a field that fixes array shapes, so that `jit` treats it as a constant."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Pytree:
    """A frozen dataclass that JAX can trace. Only the constructor validates: gradients have any sign."""

    def __init_subclass__(cls, *, kw_only: bool = False, init: bool = True) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, kw_only=kw_only, init=init)  # type: ignore[call-overload]
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        constants = [field.name for field in fields if field.metadata.get("static")]
        children = [field.name for field in fields if field.name not in constants]

        def flatten(tree: Pytree) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            floats = tree.__dict__.get("_as_floats", {})
            keyed = [
                (jax.tree_util.GetAttrKey(name), floats.get(name, getattr(tree, name))) for name in children
            ]
            return keyed, tuple(getattr(tree, name) for name in constants)

        def unflatten(values: tuple[object, ...], leaves: Iterable[object]) -> Pytree:
            tree = object.__new__(cls)
            tree.__dict__.update(zip(constants + children, (*values, *leaves), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _set(self, name: str, value: object) -> None:
        """For constructors, which store a checked form of what they were given."""
        self.__dict__[name] = value

    def _set_number(self, name: str, value: float | np.ndarray | jax.Array) -> None:
        """Whole numbers stay whole for the user, but JAX sees floats, since `grad` refuses any integer."""
        self._set(name, value)
        if isinstance(value, int) or (not isinstance(value, float) and value.dtype.kind in "iu"):
            as_float = float(value) if isinstance(value, int) else value.astype(float)
            self._set("_as_floats", self.__dict__.get("_as_floats", {}) | {name: as_float})

    def _with(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
