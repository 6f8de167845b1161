"""A population made of several kinds of patient."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dahjax.distributions.links import Parameter, namespace, require
from dahjax.distributions.numerics import log_probability
from dahjax.errors import InputError
from dahjax.models.base import Change, Model, PartsModel, Patients, PmfAlong
from dahjax.models.batching import batch_shape, take

if TYPE_CHECKING:
    import pandas as pd


class Population(NamedTuple):
    """The pilot's patients behind a mixture, whose covariates an adjusted analysis reads."""

    patients: "pd.DataFrame"
    pattern: np.ndarray  # each patient's run of components: one for each node of the random effects
    modelled: tuple[str, ...]  # the columns that act on the outcome
    estimated: bool = False  # whether their effects were fitted to these patients


def checked_shares(name: str, shares: Any) -> Array:
    """`shares` scaled to add up to 1."""
    shares = require(name, shares, lambda share: share >= 0, "Give numbers of 0 or more.")
    if np.ndim(shares) != 1:
        raise InputError(f"{name} has shape {np.shape(shares)}. Give a flat list of numbers.")
    total = namespace(shares).sum(shares)
    return shares / require(f"The sum of {name}", total, lambda t: t > 0, "Give one above 0.")


def weighted_sum(weights: Array, values: Array) -> Array:
    return jnp.tensordot(weights.astype(values.dtype), values, axes=1, precision="highest")


class Mixture(Model):
    """Patients drawn from `components`, a model with one batch axis, in proportion to `weights`.

    This is what a fit with covariates or random effects gives for an arm of a trial. A shift moves the
    parameter of every component.
    """

    components: PartsModel
    weights: Parameter
    # No part of the pytree, so that pilots share compiled programs. JAX's transformations drop it.
    _population: ClassVar[Population | None] = None

    def __post_init__(self) -> None:
        self._set("weights", checked_shares("weights", self.weights))
        if not isinstance(self.components, PartsModel):
            raise InputError(
                f"components is a {type(self.components).__name__}. Give one model whose parameters are "
                "arrays with an entry for each component, such as p_death=[0.01, 0.05]. For a trial that is "
                "randomised within kinds of patient, use Strata({'low': a, 'high': b})."
            )
        if batch_shape(self.components) not in [(), (1,), self.weights.shape]:
            raise InputError(
                f"There are {self.weights.size} weights for components of shape "
                f"{batch_shape(self.components)}. Give one weight for each component."
            )

    def _with(self, **changes: object) -> Self:
        changed = super()._with(**changes)
        changed._set("_population", self._population)
        return changed

    @property
    def window(self) -> int:
        return self.components.window

    @property
    def parameters(self) -> dict[str, Array]:
        return self.components.parameters

    def _changed(self, name: str, change: Change) -> Self:
        return self._with(components=self.components._changed(name, change))

    def _average(self, values: Array, event: tuple[int, ...] = ()) -> Array:
        return weighted_sum(jnp.asarray(self.weights), jnp.broadcast_to(values, self.weights.shape + event))

    def _pmf(self) -> Array:
        return self._average(self.components.pmf(), (self.window + 1,))

    def _pooled_pmf(self, weights: np.ndarray | None = None) -> np.ndarray | None:
        return self.components._pooled_pmf(np.asarray(self.weights, float))

    def _pooled_along(self, name: str, weights: np.ndarray | None = None) -> PmfAlong | None:
        return self.components._pooled_along(name, np.asarray(self.weights, float))

    def _pmf_along(self, name: str) -> Callable[[Array], Array]:
        pmfs = self.components._pmf_along(name)
        return lambda coefficient: self._average(pmfs(coefficient), (self.window + 1,))

    def _death_probability(self) -> Array:
        return self._average(self.components._death_probability())

    def _fold(self, term: Callable[[PartsModel, Array], Array], join: Callable[..., Array]) -> Array:
        """`term` of each component and its weight, joined one at a time to bound memory."""
        weights = jnp.asarray(self.weights)

        def of(index: Array | int) -> Array:
            return term(take(self.components, index), weights[index])

        return lax.fori_loop(1, weights.size, lambda index, total: join(total, of(index)), of(0))

    def _survivor_table(self) -> Array:
        return self._fold(lambda component, weight: weight * component._survivor_table(), jnp.add)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Patients:
        choice_key, patient_key = jax.random.split(key)
        chosen = jax.random.choice(choice_key, self.weights.size, shape, p=self.weights)
        return take(self.components, chosen).sample(patient_key, shape)

    def _log_prob(self, patients: Patients) -> Array:
        return self._fold(lambda model, weight: log_probability(weight) + model.log_prob(patients), log_add)


def log_add(first: Array, second: Array) -> Array:
    """`logaddexp`, with a finite gradient where both terms are impossible."""
    impossible = jnp.isneginf(first) & jnp.isneginf(second)
    return jnp.where(impossible, -jnp.inf, jnp.logaddexp(jnp.where(impossible, 0, first), second))
