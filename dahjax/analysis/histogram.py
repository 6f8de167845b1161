"""What every test is given: each arm's histogram, and the hypothesis to test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Histogram(NamedTuple):
    """The patients at or below each category, on the last axis, worst outcome first."""

    cumulative: jax.Array

    @classmethod
    def from_counts(cls, counts: jax.typing.ArrayLike) -> "Histogram":
        return cls(jnp.cumsum(jnp.asarray(counts, jnp.result_type(counts, float)), axis=-1))

    @property
    def below(self) -> jax.Array:
        """The patients in worse categories than each."""
        return jnp.concatenate([jnp.zeros_like(self.cumulative[..., :1]), self.cumulative[..., :-1]], axis=-1)

    @property
    def counts(self) -> jax.Array:
        return self.cumulative - self.below

    @property
    def total(self) -> jax.Array:
        return self.cumulative[..., -1]

    @property
    def lead(self) -> jax.Array:
        """The patients below each category less those above it: twice its centred midrank."""
        return self.below - (self.cumulative[..., -1:] - self.cumulative)

    def pooled_with(self, other: "Histogram") -> "Histogram":
        return Histogram(self.cumulative + other.cumulative)


class Settings(NamedTuple):
    """The hypothesis, fixed when a statistic is compiled.

    `null_effect` is the effect on the edge of a non-inferiority hypothesis, on the test's own scale,
    or None for no effect. With `death_worst`, category 0 is death and category 1 a survivor's 0 days.
    """

    alternative: str = "two-sided"
    null_effect: float | None = None
    death_worst: bool = False

    def days(self, categories: int) -> np.ndarray:
        """The days of each category. A death counts 0 even where it is ranked below them."""
        return np.maximum(np.arange(categories) - self.death_worst, 0)
