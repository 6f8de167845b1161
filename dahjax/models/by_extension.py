"""The link from the initial stay to later care."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.distributions.base import Distribution
from dahjax.distributions.links import Link, Numbers
from dahjax.distributions.pytree import Pytree


class ByExtension(Pytree):
    """Care that depends on the initial stay.

    The last axis of each array parameter of `distribution` runs over the extension: 0, 1, 2, … days. Its
    last entry serves all longer extensions, and a scalar serves every extension.
    """

    distribution: Distribution
    _event_axes: ClassVar[int] = 1

    def _at(self, extension: Array) -> Distribution:
        def pick(table: Array) -> Array:
            if np.ndim(table) == 0:
                return table
            batch, length = np.shape(table)[:-1], np.shape(table)[-1]
            rows = np.arange(int(np.prod(batch))).reshape(batch)
            row, column = jnp.broadcast_arrays(rows, jnp.clip(extension, 0, length - 1).astype(jnp.int32))
            return jnp.asarray(table).reshape(-1, length)[row, column]

        return jax.tree.map(pick, self.distribution)

    def _parameters(self) -> dict[str, Array]:
        return self.distribution._parameters()

    def _link(self, name: str) -> Link:
        return self.distribution._link(name)

    def _with_parameter(self, name: str, value: Numbers) -> Self:
        return self._with(distribution=self.distribution._with_parameter(name, value))
