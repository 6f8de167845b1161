"""An arm whose strata or centres each have a model of their own."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import reduce
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.distributions.links import Numbers, Parameter
from dahjax.distributions.numerics import log_probability
from dahjax.distributions.pytree import static
from dahjax.errors import InputError
from dahjax.models.base import Change, Model, PartsModel, Patients
from dahjax.models.batching import batch_shape
from dahjax.models.mixture import checked_shares, log_add, weighted_sum

Arm = TypeVar("Arm")
Label = TypeVar("Label", bound=Hashable)


class Strata(Model, init=False):
    """Models by stratum, with each stratum's share of the patients (equal by default).

    Trials are randomised within strata. The pmf is that of all patients together, and a shift moves the
    parameter in every stratum.
    """

    labels: tuple[Hashable, ...] = static()
    models: tuple[Model, ...]
    shares: Parameter

    def __init__(
        self, models: Mapping[Label, Model], *, shares: Mapping[Label, float] | Sequence[float] | None = None
    ) -> None:
        if not isinstance(models, Mapping) or not models:
            raise InputError("Strata needs a model for each stratum, as in Strata({'north': model}).")
        for label, model in models.items():
            if not isinstance(model, Model) or isinstance(model, Strata):
                raise InputError(
                    f"Stratum {label!r} is a {type(model).__name__}. Give a model without strata."
                )
        if len(windows := {model.window for model in models.values()}) > 1:
            raise InputError(f"The strata have windows of {sorted(windows)} days. Give them one window.")
        if isinstance(shares, Mapping):
            if set(shares) != set(models):
                raise InputError(f"shares names {list(shares)}. Name exactly the strata {list(models)}.")
            shares = [shares[label] for label in models]
        self._set("labels", tuple(models))
        self._set("models", tuple(models.values()))
        self._set("shares", checked_shares("shares", np.ones(len(models)) if shares is None else shares))
        if self.shares.size != len(models):
            raise InputError(f"There are {self.shares.size} shares. Give {len(models)}, one a stratum.")

    @property
    def window(self) -> int:
        return self.models[0].window

    @property
    def parameters(self) -> dict[str, tuple[Numbers, ...]]:
        """The parameters that all strata have, each with a tuple of their values."""
        tables = [model.parameters for model in self.models]
        shared = [name for name in tables[0] if all(name in table for table in tables)]
        return {name: tuple(table[name] for table in tables) for name in shared}

    def _changed(self, name: str, change: Change) -> Self:
        changed = [model._changed(name, change) for model in self.models]
        return type(self)(dict(zip(self.labels, changed, strict=True)), shares=self.shares)  # type: ignore[arg-type]

    def _average(self, values: list[Array]) -> Array:
        return weighted_sum(jnp.asarray(self.shares), jnp.stack(values))

    def _pmf(self) -> Array:
        return self._average([model.pmf() for model in self.models])

    def _pooled_pmf(self, weights: np.ndarray | None = None) -> np.ndarray | None:
        pmfs = np.stack([model.pmf() for model in self.models])
        return np.tensordot(np.asarray(self.shares, pmfs.dtype), pmfs, 1)

    def _pmf_along(self, name: str) -> Callable[[Array], Array]:
        pmfs = [model._pmf_along(name) for model in self.models]
        return lambda coefficient: self._average([pmf(coefficient) for pmf in pmfs])

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Patients:
        choice_key, patient_key = jax.random.split(key)
        chosen = jax.random.choice(choice_key, len(self.models), shape, p=self.shares).astype(jnp.int32)
        # One key serves all strata, since each patient keeps the draw of just one.
        drawn = [model.sample(patient_key, shape) for model in self.models]
        return jax.tree.map(lambda *outcomes: jax.lax.select_n(chosen, *outcomes), *drawn)

    def _log_prob(self, patients: Patients) -> Array:
        log_shares = log_probability(jnp.asarray(self.shares))
        return reduce(log_add, [log_shares[i] + m.log_prob(patients) for i, m in enumerate(self.models)])


def strata_of(arm: Arm) -> tuple[tuple[Arm | Model, ...], np.ndarray | Array]:
    """The arm's models and their shares of the patients."""
    return (arm.models, arm.shares) if isinstance(arm, Strata) else ((arm,), np.ones(1))


def require_one_arm(name: str, arm: object) -> None:
    for model in strata_of(arm)[0]:
        if isinstance(model, PartsModel) and batch_shape(model):
            raise InputError(
                f"{name} has parameters of shape {batch_shape(model)}, so it is many arms. "
                "Average over patients with Mixture(model, weights), or cross scenarios with power_grid."
            )
