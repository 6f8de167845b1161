"""Drawing whole trials: each patient's arm, covariates, death, stay, care and days at home."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from dahjax.controls.observed import Observed
from dahjax.controls.tabulated import Tabulated, as_arm
from dahjax.effects.kinds import has_parts, knows_deaths, source_of
from dahjax.errors import InputError
from dahjax.models.base import Model, Patients
from dahjax.models.mixture import Mixture
from dahjax.models.strata import require_one_arm, strata_of
from dahjax.trials.adjusted.baseline import Baseline, baselines_of, shared_columns, stacked
from dahjax.trials.adjusted.samplers import UNIFORMS, Sampler, inverted, sampler_of
from dahjax.trials.engine.growth import Numbers

_DRAWN = ("row", *Patients._fields)
_OWN_COLUMNS = ("arm", "lost")


class Source(NamedTuple):
    """One arm's stratum."""

    sampler: Sampler
    patients: Numbers  # (1, patient): the cumulative chance
    pattern: Numbers  # (patient)
    nodes: Numbers  # (pattern, node of the random effects): the cumulative chance
    first_row: int  # in the table of covariates

    @classmethod
    def of(cls, arm: Model, baseline: Baseline, first_row: int, parts: bool) -> "Source":
        weights = source.weights if isinstance(source := source_of(arm), Mixture | Observed) else np.ones(1)
        nodes = weights.reshape(baseline.patterns, -1).cumsum(1)
        patients = (nodes[baseline.pattern, -1] * baseline.within_pattern).cumsum()[None]
        return cls(sampler_of(arm, parts=parts), patients, baseline.pattern, nodes, first_row)

    def drawn(self, key: Array, uniforms: Array) -> Array:
        """By (column of `_DRAWN`, patient)."""
        patient = inverted(uniforms[0], self.patients, jnp.zeros(uniforms.shape[1], jnp.int32))
        kinds, nodes = jnp.asarray(self.pattern)[patient].astype(jnp.int32), self.nodes.shape[1]
        if nodes > 1:
            kinds = kinds * nodes + inverted(uniforms[1], self.nodes, kinds)
        columns = (self.first_row + patient, *self.sampler.sample(key, uniforms[2:], kinds))
        return jnp.stack([column.astype(jnp.int32) for column in columns])


def as_model(name: str, arm: object) -> Model:
    arm = as_arm(arm)
    if not isinstance(arm, Model):
        if not callable(pmf := getattr(arm, "pmf", None)):
            hint = "Give its .treated." if hasattr(arm, "treated") else "Give a model, such as fit.model()."
            raise InputError(f"{name} is a {type(arm).__name__}, which is no arm. {hint}")
        arm = Tabulated(pmf())
    require_one_arm(name, arm)
    return arm


class Cohort(NamedTuple):
    """A control arm and its treated arms, with one table of all their patients' covariates."""

    arms: Sequence[Model]
    baselines: list[list[tuple[Baseline, int]]]  # by (arm, stratum), each with its first row in the table
    covariates: pd.DataFrame
    outcomes: tuple[str, ...]  # those that every arm knows: no column may mean two things

    @classmethod
    def of(cls, arms: Sequence[Model]) -> "Cohort":
        by_arm = [baselines_of(arm, arms[0]) for arm in arms]
        distinct = list({id(each.patients): each for baselines in by_arm for each in baselines}.values())
        covariates, rows = stacked(
            distinct, [name for name in shared_columns(distinct) if name not in _OWN_COLUMNS]
        )
        first_row = {id(each.patients): own.start for each, own in zip(distinct, rows, strict=True)}
        placed = [[(each, first_row[id(each.patients)]) for each in baselines] for baselines in by_arm]
        deaths = all(knows_deaths(model) for arm in arms for model in strata_of(arm)[0])
        outcomes = ("died",) * deaths + ("initial_stay", "care_days") * all(map(has_parts, arms)) + ("dah",)
        return cls(arms, placed, covariates.reset_index(drop=True), outcomes)

    def sources(self, arm: int) -> list[Source]:
        """By stratum."""
        strata = zip(strata_of(self.arms[arm])[0], self.baselines[arm], strict=True)
        return [Source.of(model, *placed, "initial_stay" in self.outcomes) for model, placed in strata]


@dataclass(frozen=True)
class Enrolment:
    """Patients in an order in which, at any size, the arms and strata have their shares."""

    patients: int
    allocation: float
    shares: tuple[float, ...]  # of the strata
    switching: tuple[float, float]

    @property
    def arms(self) -> np.ndarray:
        controls = np.floor(np.arange(self.patients + 1) / (1 + self.allocation) + 0.5 - 1e-9)
        return 1 - np.diff(controls).astype(np.int32)

    @property
    def strata(self) -> np.ndarray:
        """By Webster's rule within each arm."""
        shares, arms = np.array(self.shares), self.arms
        places = [(np.arange(int(share * (self.patients + len(shares))) + 1) + 0.5) for share in shares]
        with np.errstate(divide="ignore"):
            due = np.concatenate([place / share for place, share in zip(places, shares, strict=True)])
        order = np.repeat(np.arange(len(shares)), list(map(len, places)))[np.argsort(due, kind="stable")]
        return order[np.where(arms == 1, np.cumsum(arms), np.cumsum(1 - arms)) - 1]

    def trial(self, key: Array, control: Sequence[Source], treated: Sequence[Source]) -> dict[str, Array]:
        """One trial's outcomes, `row` of covariates and `luck` in follow-up, which is uniform.

        Those who switch are drawn from the other arm, whose patients have the same covariates.
        """
        arms, strata = self.arms, self.strata
        # Drawn flat: with a short last axis, LLVM unrolls the generator and takes seconds to compile it.
        flat = jax.random.uniform(key, (self.patients * (UNIFORMS + 4),), jnp.float32)
        uniforms = flat.reshape(self.patients, -1).T
        given = arms ^ (uniforms[0] < np.array(self.switching)[arms])
        pieces, found_at, done = [], np.zeros((2, self.patients), np.int32), 0
        for arm, sources in enumerate((control, treated)):
            for stratum, source in enumerate(sources):
                places = np.flatnonzero((strata == stratum) & ((arms == arm) | bool(self.switching[1 - arm])))
                found_at[arm, places], done = done + np.arange(len(places)), done + len(places)
                pieces.append(source.drawn(jax.random.fold_in(key, 2 * stratum + arm), uniforms[2:, places]))
        columns = jnp.concatenate(pieces, axis=1)[:, jnp.where(given, found_at[1], found_at[0])]
        drawn = dict(zip(_DRAWN, columns, strict=True))
        return drawn | {"died": drawn["died"] == 1, "luck": uniforms[1]}
