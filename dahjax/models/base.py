"""What every model of days alive and at home offers."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dahjax.distributions.base import Distribution, Shape, as_shape, checked_days
from dahjax.distributions.links import LOGIT, Link, Numbers, numbers, require
from dahjax.distributions.pytree import Pytree, static
from dahjax.errors import InputError, suggest
from dahjax.limits import checked_window
from dahjax.models.batching import batch_shape
from dahjax.models.by_extension import ByExtension
from dahjax.runtime.compiling import QUICK_TO_COMPILE, cached_jit, is_transformed, runs_on_cpu

# From a parameter's link and value to its new value.
Change = Callable[[Link, Numbers], Numbers]
# From a coefficient to the pmf, in NumPy.
PmfAlong = Callable[[float], np.ndarray]
_FEW_CELLS = 2**16


class Patients(NamedTuple):
    """Outcomes, one entry a patient. The stay and care of a patient who died count for nothing."""

    died: Array
    initial_stay: Array
    care_days: Array
    dah: Array


def quantile_of(pmf: Array, p: ArrayLike) -> Array:
    """The first day at which the cumulative probability reaches `p`. Shape: `p`'s, then the batch's."""
    cdf, p = jnp.cumsum(pmf, axis=-1), jnp.asarray(p, pmf.dtype)
    cdf = jnp.expand_dims(cdf / cdf[..., -1:], range(p.ndim))
    # A few ulps of slack: a cumulative probability that equals p must not miss it by rounding.
    level = jnp.expand_dims(p, range(p.ndim, cdf.ndim)) * (1 - 4 * jnp.finfo(pmf.dtype).eps)
    return ((cdf < level) | (cdf == 0)).sum(-1)


def mean_of(pmf: Array) -> Array:
    return (pmf * jnp.broadcast_to(jnp.arange(pmf.shape[-1]), pmf.shape)).sum(-1)


class Model(Pytree):
    """A distribution of days alive and at home on `0..window`."""

    if TYPE_CHECKING:  # a field of some models, and a property of others

        @property
        def window(self) -> int: ...

    def pmf(self) -> Array:
        """The exact probability of each of `0..window` days, on the last axis."""
        if not is_transformed() and runs_on_cpu() and (pmf := self._pooled_pmf()) is not None:
            return jax.device_put(pmf)
        members = max((np.size(leaf) for leaf in jax.tree.leaves(self)), default=1)
        return (_pmf.unoptimised if members * self.window**2 < _FEW_CELLS else _pmf)(self)

    def mean(self) -> Array:
        return mean_of(self.pmf())

    def quantile(self, p: ArrayLike) -> Array:
        """The first day at which the cumulative probability reaches `p`."""
        return quantile_of(self.pmf(), LOGIT.checked("p", p))

    def median(self) -> Array:
        return self.quantile(0.5)

    def sample(self, key: Array, shape: Shape = ()) -> Patients:
        """Simulated patients, in `shape` broadcast with the parameters."""
        return _sample(self, key, as_shape(shape))

    def log_prob(self, patients: Patients) -> Array:
        """Each patient's log-likelihood."""
        return _log_prob(self, patients)

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's value, by a name such as "extension.mu"."""
        raise NotImplementedError

    def shift(self, coefficients: Mapping[str, Numbers | Sequence[object]]) -> Self:
        """This model with each coefficient added to its parameter on the log or logit scale."""
        model = self
        for name, coefficient in coefficients.items():
            coefficient = require(f"The coefficient of {name}", coefficient, np.isfinite, "Give a number.")
            model = model._changed(self._known(name), partial(Link.shift, coefficient=coefficient))
        return model

    def replace(self, values: Mapping[str, Numbers | Sequence[object]]) -> Self:
        """This model with the named parameters set to `values`."""
        model = self
        for name, value in values.items():
            model = model._changed(self._known(name), partial(lambda new, *_: new, numbers(name, value)))
        return model

    def _known(self, name: str) -> str:
        if name not in self.parameters:
            raise InputError(f"This model has no parameter {name!r}. {suggest(name, self.parameters)}")
        return name

    def _changed(self, name: str, change: Change) -> Self:
        raise NotImplementedError

    def _pmf(self) -> Array:
        raise NotImplementedError

    def _pooled_pmf(self, weights: np.ndarray | None = None) -> np.ndarray | None:
        """The pmf by a quicker way in NumPy, if there is one. `weights` pool the members of a batch."""
        return None

    def _pooled_along(self, name: str, weights: np.ndarray | None = None) -> PmfAlong | None:
        """`_pooled_pmf` of this model shifted on `name`, with the work that does not vary done once."""
        return None

    def _pmf_along(self, name: str) -> Callable[[Array], Array]:
        """The pmf as a function of one coefficient. A model may do the work that does not vary up front."""
        return lambda coefficient: self.shift({name: coefficient}).pmf()

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Patients:
        raise NotImplementedError

    def _log_prob(self, patients: Patients) -> Array:
        raise NotImplementedError

    def _death_probability(self) -> Array:
        raise InputError(
            f"{type(self).__name__} does not tell deaths from other zeros. Use a model with a death part."
        )

    def _survivor_table(self) -> Array:
        """P(alive, initial stay, care days), on the last two axes."""
        raise InputError(f"{type(self).__name__} has no separate stay and care. Use DivideAndConquer.")


@cached_jit(cpu_options=QUICK_TO_COMPILE)
def _pmf(model: Model) -> Array:
    return model._pmf()


@cached_jit(static="shape")
def _sample(model: Model, key: Array, shape: tuple[int, ...]) -> Patients:
    return model._sample(key, shape)


@cached_jit()
def _log_prob(model: Model, patients: Patients) -> Array:
    return model._log_prob(patients)


class PartsModel(Model, kw_only=True):
    """A model made of named parts, each a distribution, within a window of follow-up."""

    window: int = static()
    min_stay: Any = 0
    _parts: ClassVar[tuple[str, ...]] = ()
    _optional: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        self._set("window", checked_window(self.window))
        remedy = f"Give fewer days than the window of {self.window}."
        days = checked_days("min_stay", self.min_stay)
        self._set_number("min_stay", require("min_stay", days, lambda stay: stay < self.window, remedy))
        for name, part in self._present_parts().items():
            inner = part.distribution if name == "care" and isinstance(part, ByExtension) else part
            if not isinstance(inner, Distribution):
                raise InputError(
                    f"{name} is {reprlib.repr(part)}. Give a distribution, such as Poisson(mu=3.0)."
                )

    def _present_parts(self) -> dict[str, Distribution | ByExtension]:
        absent = [name for name in self._optional if getattr(self, name) is None]
        return {name: getattr(self, name) for name in (*self._parts, *self._optional) if name not in absent}

    @property
    def parameters(self) -> dict[str, Any]:
        parts = self._present_parts().items()
        return {f"{part}.{name}": value for part, d in parts for name, value in d._parameters().items()}

    def _changed(self, name: str, change: Change) -> Self:
        part, _, parameter = name.partition(".")
        distribution = getattr(self, part)
        value = change(distribution._link(parameter), distribution._parameters()[parameter])
        return self._with(**{part: distribution._with_parameter(parameter, value)})

    def _patient_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape, batch_shape(self))

    @property
    def _floor(self) -> Array:
        """The minimum stay in whole days, with no gradient."""
        return jnp.round(jnp.asarray(self.min_stay)).astype(jnp.int32)

    def _min_stays(self, shape: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(self._floor, shape)
