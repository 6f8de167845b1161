"""The death part, which Divide & Conquer and the flipped models share."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.distributions.links import LOGIT, Parameter
from dahjax.distributions.numerics import log_probability
from dahjax.models.base import Change, PartsModel
from dahjax.models.batching import batch_shape


class MortalModel(PartsModel, kw_only=True):
    """A model in which a patient dies within the window with probability `p_death`, and scores 0."""

    p_death: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_number("p_death", LOGIT.checked("p_death", self.p_death))

    @property
    def parameters(self) -> dict[str, Array]:
        return {"p_death": self.p_death} | super().parameters

    def _changed(self, name: str, change: Change) -> Self:
        if name == "p_death":
            return self._with(p_death=change(LOGIT, self.p_death))
        return super()._changed(name, change)

    def _dtype(self) -> np.dtype:
        return jnp.result_type(float, *jax.tree.leaves(self.parameters))

    def _death_probability(self) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.p_death, self._dtype()), batch_shape(self))

    def _with_deaths(self, survivor_pmf: Array) -> Array:
        death = self._death_probability()
        return (survivor_pmf * (1 - death[..., None])).at[..., 0].add(death)

    def _sample_deaths(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.bernoulli(key, jnp.broadcast_to(self._death_probability(), shape))

    def _log_prob_with_deaths(self, died: Array, survivor_log_prob: Array) -> Array:
        died, death, survivor = jnp.broadcast_arrays(died, self._death_probability(), survivor_log_prob)
        return jnp.where(died, log_probability(death), log_probability(1 - death) + survivor)
