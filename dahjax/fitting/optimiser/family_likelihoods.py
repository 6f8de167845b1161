"""What the fitting code needs of a family: its log-likelihood, starting values and distribution."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.distributions.base import Distribution
from dahjax.distributions.binomials import BetaBinomial, Binomial
from dahjax.distributions.counts import NegativeBinomial, Poisson
from dahjax.distributions.discretised import DiscreteLogNormal
from dahjax.distributions.families import Family
from dahjax.distributions.links import LOGIT
from dahjax.distributions.zeros import Hurdle, ZeroInflated
from dahjax.fitting.optimiser.compiled_newton import Kernel
from dahjax.fitting.optimiser.newton import ETA_BOUND
from dahjax.fitting.optimiser.protocol_likelihood import ProtocolStay

_WRAPPERS = (None, ZeroInflated, Hurdle)
_SLOTS = {"mu": 0, "p_death": 0, "sigma": 1, "p_zero": 2}
# These are their wider family with no dispersion, to the last digit, and so need no program of their own.
_WIDER: dict[type[Distribution], type[Distribution]] = {Poisson: NegativeBinomial, Binomial: BetaBinomial}
_NO_DISPERSION = 1e-30


@dataclass(frozen=True)
class DaysKernel:
    """A two-parameter family, plain, zero-inflated or hurdle, with or without its dispersion."""

    base: type[Distribution]

    def __call__(self, etas: Array, y: Array, limit: Array, variant: Array) -> Array:
        wrapper, dispersed = variant
        mu, sigma, zero = jnp.clip(etas, -ETA_BOUND, ETA_BOUND)
        sigma = jnp.where(dispersed == 1, jnp.exp(sigma), _NO_DISPERSION)
        # A hurdle's zero does not depend on the base, whose chance of zero takes a loop over the limit.
        limit = jnp.where((wrapper == _WRAPPERS.index(Hurdle)) & (y == 0), 1, limit)
        base = self.base(self.base._links["mu"].inverse(mu), sigma)  # type: ignore[call-arg]
        log_base, log_base_zero = base._log_probs(y.astype(etas.dtype), limit.astype(etas.dtype))
        p_zero = jax.nn.sigmoid(zero)
        forms = [ZeroInflated._reweigh(p_zero, log_base_zero), Hurdle._reweigh(p_zero, log_base_zero)]
        values = [jnp.where(y == 0, log_zero, log_base + log_factor) for log_zero, log_factor in forms]
        return jax.lax.select_n(wrapper, log_base, *values)


@dataclass(frozen=True)
class Days:
    """A count of days from one of the families. Death is a binomial of one day, with `mu` renamed."""

    family: Family
    is_death: bool = False
    predictors = 3

    @property
    def code(self) -> str:
        return self.family.code

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("p_death",) if self.is_death else self.family.parameters

    @property
    def slots(self) -> tuple[int, ...]:
        return tuple(_SLOTS[name] for name in self.parameters)

    @property
    def kernel(self) -> Kernel:
        return DaysKernel(_WIDER.get(self.family.base, self.family.base))

    @property
    def variant(self) -> np.ndarray:
        return np.array([_WRAPPERS.index(self.family.wrapper), "sigma" in self.parameters], np.int32)

    @property
    def concave(self) -> bool:
        return self.family.base in _WIDER and self.family.wrapper is not ZeroInflated

    def link(self, parameter: str) -> str:
        return self.family.links["mu" if self.is_death else parameter].name

    def starts(self, y: np.ndarray, limit: np.ndarray, weights: np.ndarray) -> list[list[float]]:
        """Constant predictors that blame the zeros and the spread on different parameters."""
        zeros = (weights @ (y == 0) + 0.5) / (weights.sum() + 1)
        counted = weights * (y > 0) if self.family.wrapper else weights
        if self.family.base is DiscreteLogNormal:
            mu = counted @ np.log(y + 0.5) / max(counted.sum(), 1)
        elif self.family.links["mu"] is LOGIT:
            mu = LOGIT.forward((counted @ y + 0.5) / (counted @ limit + 1))
        else:
            mu = np.log((counted @ y + 0.5) / (counted.sum() + 1))
        sigma = -1.5 if self.family.links["mu"] is LOGIT else 0.0
        shares = [1.0, 1.0, 1.0] if self.family.wrapper is Hurdle else [0.5, 0.95, 0.05]
        starts = [
            [mu, sigma + change, LOGIT.forward(zeros * share)]
            for change, share in zip([0.0, -1.5, 1.5], shares, strict=True)
        ]
        return [[start[slot] for slot in self.slots] for start in starts[: 1 if self.concave else None]]

    def natural(self, etas: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each parameter on its own scale."""
        links = zip(self.parameters, self.family.links.values(), strict=True)
        return {name: link.inverse(np.clip(etas[name], -ETA_BOUND, ETA_BOUND)) for name, link in links}

    def build(self, etas: Mapping[str, np.ndarray]) -> Any:
        """The distribution, or for death its probability."""
        values = {name: value if value.ndim else float(value) for name, value in self.natural(etas).items()}
        return values["p_death"] if self.is_death else self.family.build(**values)


Response = Days | ProtocolStay
"""`parameters[i]` is linear predictor number `slots[i]` of the `predictors` that `kernel` takes."""
