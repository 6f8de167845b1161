"""Blocks of whole trials, each handed to a user's test of its patients."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from dahjax.analysis.deviates import z_from_p_value
from dahjax.analysis.patient_tests import PatientTest, as_numbers, described, labelled
from dahjax.errors import InputError
from dahjax.runtime.compiling import cached_jit
from dahjax.trials.adjusted.whole import Cohort, Enrolment, Source
from dahjax.trials.engine.blocks import Bounds, Looks, Program, tally_looks
from dahjax.trials.engine.growth import Numbers


class Wholes(NamedTuple):
    looks: Looks
    cohort: Cohort
    members: np.ndarray  # the treated arm of each scenario, where 0 is the control arm itself
    kept: np.ndarray  # (arm, day): the chance of being analysed


@cached_jit(static="enrolment")
def _drawn(
    enrolment: Enrolment,
    control: list[Source],
    treated: list[Source],
    kept: Numbers,
    seed: Numbers,
    trials: Numbers,
) -> dict[str, Array]:
    def trial(number: Array) -> dict[str, Array]:
        columns = enrolment.trial(jax.random.fold_in(jax.random.key(seed), number), control, treated)
        columns["lost"] = columns.pop("luck") >= jnp.asarray(kept)[enrolment.arms, columns["dah"]]
        return columns

    return jax.vmap(trial)(jnp.asarray(trials))


@cached_jit(static=("two_sided", "alternative"))
def _tallied(
    two_sided: bool, alternative: str, p_values: Numbers, step_of: Numbers, bounds: Bounds, counted: Numbers
) -> Array:
    z = z_from_p_value(jnp.asarray(p_values), alternative)
    program = Program(jnp.subtract, two_sided, len(counted), False, "float64")
    return tally_looks(program, -z if alternative == "less" else z, step_of, bounds, jnp.asarray(counted))


@dataclass(eq=False)
class OwnBlock:
    """Takes the place of `looks_block`, in Python. It remembers what the user's function first raised."""

    test: PatientTest
    alternative: str
    enrolment: Enrolment
    seed: int
    sample: Cohort  # any of the jobs', for its columns
    loses_patients: bool
    error: Exception | None = field(default=None, init=False)
    succeeded: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        # A job's tables are kept only while its blocks are simulated.
        self._prepared: tuple[Wholes, dict[int, list[Source]], dict[str, Array]] | None = None

    def _arrays(self, drawn: Mapping[str, Array], covariates: Mapping[str, Numbers]) -> dict[str, Array]:
        own = {name: jnp.asarray(column)[drawn["row"]] for name, column in covariates.items()}
        outcomes = {name: drawn[name] for name in (*self.sample.outcomes, "lost")}
        return {"arm": jnp.asarray(self.enrolment.arms[: len(drawn["row"])]), **own, **outcomes}

    @cached_property
    def why_not_traced(self) -> str:
        patients = self.enrolment.patients
        drawn = dict.fromkeys(["row", *self.sample.outcomes], np.zeros(patients, np.int32))
        with jax.enable_x64():
            trial = jax.eval_shape(
                self._arrays,
                drawn | dict.fromkeys(["died", "lost"], np.zeros(patients, bool)),
                as_numbers(self.sample.covariates),
            )
            reason = self.test.why_not_traced(trial, labelled(self.sample.covariates))
            del trial["lost"]
            if self.loses_patients and not reason and not self.test.why_not_traced(trial):
                raise InputError(
                    "With dropout, a JAX function of patients is still given all of them, and this one would "
                    "analyse those who were lost. Leave out those for whom trial['lost'] is true, or take a "
                    "DataFrame, which holds only the others."
                )
        return reason

    @cached_property
    def _compiled(self) -> Callable[[int], Callable[..., Array]]:
        @lru_cache(maxsize=256)
        def at_size(size: int) -> Callable[..., Array]:
            def p_value(drawn: dict[str, Array], covariates: dict[str, Array]) -> Array:
                return self.test.of_arrays(
                    self._arrays({name: each[:size] for name, each in drawn.items()}, covariates)
                )

            return jax.jit(jax.vmap(p_value, (0, None)))

        return at_size

    def _frames(
        self, cohort: Cohort, drawn: Mapping[str, Array], size: int, trials: int
    ) -> Iterator[pd.DataFrame]:
        arms, columns = (
            self.enrolment.arms.astype(np.int64),
            {name: np.asarray(each) for name, each in drawn.items()},
        )
        covariates = {str(name): column.array for name, column in cohort.covariates.items()}
        for trial in range(trials):
            kept = np.flatnonzero(~columns["lost"][trial, :size])
            own = {name: column.take(columns["row"][trial, kept]) for name, column in covariates.items()}
            outcomes = {name: columns[name][trial, kept].astype(np.int64) for name in cohort.outcomes}
            yield pd.DataFrame(dict(arm=arms[kept], **own, **outcomes), copy=False)

    def _of_frame(self, trial: pd.DataFrame) -> float:
        p_value, error = self.test.of_frame(trial)
        self.error, self.succeeded = self.error or error, self.succeeded or error is None
        return p_value

    def p_values(self, job: Wholes, trials: np.ndarray, wanted: int) -> np.ndarray:
        """By (step, scenario, trial), for the first `wanted` of `trials`."""
        if self._prepared is None or self._prepared[0] is not job:
            sources = {arm: job.cohort.sources(arm) for arm in {0, *job.members.tolist()}}
            self._prepared = job, jax.device_put(sources), jax.device_put(as_numbers(job.cohort.covariates))
        _, sources, covariates = self._prepared
        sizes = np.asarray(job.looks.enrolled).sum((0, 2))[1:]
        found = np.full((len(sizes), len(job.members), len(trials)), np.nan)
        for scenario, arm in enumerate(job.members):
            drawn = _drawn(
                self.enrolment, sources[0], sources[arm], job.kept, np.array(self.seed, np.int64), trials
            )
            for step, size in enumerate(sizes[: int(job.looks.steps)].tolist()):
                if self.why_not_traced:
                    found[step, scenario, :wanted] = [
                        *map(self._of_frame, self._frames(job.cohort, drawn, size, wanted))
                    ]
                else:
                    found[step, scenario] = self._compiled(size)(drawn, covariates)
        return found

    def __call__(self, program: Program, job: Wholes, first: np.uint32, last: np.uint32) -> Array:
        trials, looks = first + np.arange(program.block, dtype=np.uint32), job.looks
        p_values = self.p_values(job, trials, int(np.sum(trials < last)))
        if self.error and not self.succeeded and first == 0:
            columns = ", ".join(["arm", *job.cohort.covariates, *job.cohort.outcomes])
            raise InputError(
                f"The test function failed on each of the first trials. Given a DataFrame, it raised "
                f"{described(self.error)}. Given JAX arrays: {self.why_not_traced}. The columns are "
                f"{columns:.400}."
            ) from self.error
        return _tallied(
            program.two_sided, self.alternative, p_values, looks.step_of, looks.bounds, trials < last
        )
