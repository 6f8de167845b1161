"""The protocol stay on `0..min_stay`, as a multinomial or cumulative-logit regression."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.distributions.categorical import Categorical
from dahjax.distributions.links import LOGIT, namespace
from dahjax.fitting.optimiser.newton import ETA_BOUND

PROTOCOL_FAMILIES = ("multinomial", "ordinal")


def _probabilities(code: str, etas: Array | np.ndarray) -> Array:
    """The chance of each category, on the first axis, from one predictor fewer."""
    xp = namespace(etas)
    etas = xp.clip(etas, -ETA_BOUND, ETA_BOUND)
    ones = xp.ones((1, *etas.shape[1:]), etas.dtype)
    if code == "multinomial":
        odds = xp.concatenate([xp.exp(etas), ones])
        return odds / odds.sum(axis=0, keepdims=True)
    gaps = xp.exp(etas[1:])
    cuts = etas[:1] - xp.concatenate([0 * ones, xp.cumsum(gaps, axis=0)])
    # A difference of two logistic functions, as a product that keeps its digits.
    between = LOGIT.inverse(cuts[:-1]) * LOGIT.inverse(-cuts[1:]) * -xp.expm1(-gaps)
    return xp.concatenate([LOGIT.inverse(-cuts[:1]), between, LOGIT.inverse(cuts[-1:])])


@dataclass(frozen=True)
class ProtocolStay:
    """A stay of one of the `days` seen. It is censored at a patient's own minimum stay.

    Multinomial: `day_d` is the log odds of d days against the longest stay. Ordinal: `mu` is the log odds of
    more than the shortest stay, and `gap_d` the log of the fall in those log odds across day d.
    """

    code: str
    days: tuple[int, ...]
    concave = True

    @classmethod
    def of(cls, code: str, y: np.ndarray, limit: np.ndarray, longest: int) -> "ProtocolStay":
        days = set(y[y < limit].tolist())
        if not days or (y == limit).any():
            days.add(longest)
        return cls(code, tuple(sorted(days)))

    @property
    def parameters(self) -> tuple[str, ...]:
        if self.code == "multinomial":
            return tuple(f"day_{day}" for day in self.days[:-1])
        return ("mu", *(f"gap_{day}" for day in self.days[1:-1]))[: self.predictors]

    @property
    def predictors(self) -> int:
        return len(self.days) - 1

    @property
    def slots(self) -> tuple[int, ...]:
        return tuple(range(self.predictors))

    @property
    def kernel(self) -> "ProtocolKernel":
        return ProtocolKernel(self.code)

    @property
    def variant(self) -> np.ndarray:
        return np.array(self.days, np.int32)

    def link(self, parameter: str) -> str:
        return "log" if parameter.startswith("gap") else "logit"

    def starts(self, y: np.ndarray, limit: np.ndarray, weights: np.ndarray) -> list[list[float]]:
        return [[0.0] * self.predictors]

    def natural(self, etas: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The chance of each day."""
        return {f"p_day_{day}": np.asarray(self.build(etas).probabilities)[..., day] for day in self.days}

    def build(self, etas: Mapping[str, np.ndarray]) -> Categorical:
        if not self.parameters:
            return Categorical(np.eye(self.days[0] + 1)[-1])
        chances = _probabilities(
            self.code, np.stack(np.broadcast_arrays(*[etas[p] for p in self.parameters]))
        )
        table = np.zeros((*chances.shape[1:], self.days[-1] + 1))
        table[..., list(self.days)] = np.moveaxis(np.asarray(chances), 0, -1)
        return Categorical(table)


@dataclass(frozen=True)
class ProtocolKernel:
    code: str

    def __call__(self, etas: Array, y: Array, limit: Array, variant: Array) -> Array:
        matches = jnp.minimum(variant[:, None], limit[None]) == y[None]
        mass = jnp.where(matches, _probabilities(self.code, etas), 0).sum(axis=0)
        return jnp.log(jnp.where(matches.any(axis=0), mass, 1))  # Padding matches no day.
