"""One stratum's arm by kind of patient. A treated arm has the kinds of its control, in the same order."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.controls.observed import Observed
from dahjax.controls.tabulated import Tabulated
from dahjax.effects.odds import OddsShifted
from dahjax.errors import InputError
from dahjax.models.base import Model, Patients
from dahjax.models.batching import in_float64, take
from dahjax.models.divide_and_conquer import DivideAndConquer
from dahjax.models.mixture import Mixture
from dahjax.models.mortality import MortalModel
from dahjax.models.strata import strata_of


def source_of(arm: Model) -> Model:
    """The arm whose patients these are, from before any odds ratio."""
    return source_of(arm.source) if isinstance(arm, OddsShifted) else arm


def members_of(arm: Model) -> Model:
    return arm.components if isinstance(arm, Mixture) else arm


def kind_shares(arm: Model) -> np.ndarray:
    source = source_of(arm)
    return np.asarray(source.weights, float) if isinstance(source, Mixture | Observed) else np.ones(1)


def knows_deaths(arm: Model) -> bool:
    return arm.p_death is not None if isinstance(arm, Tabulated) else isinstance(members_of(arm), MortalModel)


def has_parts(arm: object) -> bool:
    """Whether the arm tells the initial stay from later care."""
    return all(
        model._survivors is not None
        if isinstance(model, Observed)
        else isinstance(model, Model) and isinstance(members_of(model), DivideAndConquer)
        for model in strata_of(arm)[0]
    )


def _split(pmf: np.ndarray, death: np.ndarray) -> np.ndarray:
    cells = np.stack([np.zeros_like(pmf), pmf], axis=-2)
    cells[..., 0, 0], cells[..., 1, 0] = death, np.maximum(pmf[..., 0] - death, 0)
    return cells


def _deaths(arm: Model) -> np.ndarray:
    members = members_of(arm)
    death = members.p_death if isinstance(members, MortalModel) else 0
    return np.broadcast_to(np.asarray(death, float), kind_shares(arm).shape)


def kind_cells(arm: Model) -> np.ndarray:
    """(kinds, 2, window + 1): the chance of dying, then of surviving, with each number of days."""
    if isinstance(arm, OddsShifted):
        return arm._moved(kind_cells(arm.source))
    if isinstance(arm, Tabulated):
        return arm._kind_cells() if isinstance(arm, Observed) else arm._cells()[None]
    with jax.enable_x64():
        pmfs = np.asarray(in_float64(members_of(arm)).pmf())
    return _split(np.broadcast_to(pmfs, (kind_shares(arm).size, pmfs.shape[-1])), _deaths(arm))


def pooled_cells(arm: Model) -> np.ndarray:
    """`kind_cells`, averaged over the kinds."""
    if isinstance(arm, Tabulated):
        return arm._cells()
    with jax.enable_x64():
        pmf = np.asarray(in_float64(arm).pmf())
    if pmf.ndim != 1:
        raise InputError(f"The arm has a pmf of shape {pmf.shape}. Give one arm.")
    return _split(pmf, kind_shares(arm) @ _deaths(arm))


def sample_kinds(arm: Model, key: Array, kinds: Array) -> Patients:
    """A simulated patient of each of `kinds`."""
    if isinstance(arm, OddsShifted):
        first, second = jax.random.split(key)
        return arm._move(second, sample_kinds(arm.source, first, kinds))
    if isinstance(arm, Observed):
        return arm._sample_kinds(key, kinds)
    return (take(arm.components, kinds) if isinstance(arm, Mixture) else arm).sample(key, kinds.shape)


def death_worst_chances(arm: Model) -> Array:
    """The chance of death, then of surviving with each number of days."""
    death = arm._death_probability()
    if isinstance(arm, Tabulated):
        return jnp.concatenate([death[None], arm._joint()[1]])
    pmf = arm.pmf()
    return jnp.concatenate([death[None], jnp.maximum(pmf[:1] - death, 0), pmf[1:]])
