"""Simulated trials as arrays, for an analysis of the user's own."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dahjax.analysis.patient_tests import Columns, as_numbers
from dahjax.errors import InputError, suggest
from dahjax.limits import MAX_SIMULATED_PATIENTS, MAX_WHOLE_TRIAL, as_list, whole_number
from dahjax.models.base import Patients
from dahjax.models.strata import strata_of
from dahjax.runtime.compiling import cached_jit
from dahjax.trials.adjusted.jobs import trials_at_once
from dahjax.trials.adjusted.whole import Cohort, Enrolment, Source, as_model
from dahjax.trials.design.design import Design
from dahjax.trials.design.own_analysis import switching_of


def simulate_trials(
    key: Array,
    control: object,
    treated: object,
    *,
    n: int,
    trials: int | None = None,
    allocation: float = 1,
    switching: float | Mapping[str, float] | None = None,
    covariates: str | Sequence[str] | None = None,
) -> Mapping[str, Array]:
    """Whole trials of `n` patients, as arrays by name with the axes (trials, n), or (n) without `trials`.

    They are `arm` (0 or 1), the `covariates` (by default all that the arms' patients have), `died`,
    `initial_stay`, `care_days` and `dah`. Text becomes its place in sorted order, from 0. An outcome that
    either arm does not know, such as the stay under an odds ratio, is left out. The stay and care of the
    dead count for nothing. Arms and strata have their exact shares, in the first patients as in all.

    The call is pure, for `jit` and `vmap`. An arm that is passed through them as an argument forgets its
    patients' covariates, so close over it, and pass the key or a coefficient.

    >>> control = DivideAndConquer(window=30, min_stay=4, p_death=0.02, extension=Poisson(mu=6.0))
    >>> simulate_trials(jax.random.key(0), control, control, n=200, trials=50)["dah"].shape
    (50, 200)
    """
    if not isinstance(key, Array):
        raise InputError(
            f"key is a {type(key).__name__}. Give a random key first, such as jax.random.key(0)."
        )
    n = whole_number("n", n, 2, MAX_WHOLE_TRIAL)
    count = (
        1
        if trials is None
        else whole_number(f"With n = {n:,}, trials", trials, 1, MAX_SIMULATED_PATIENTS // n)
    )
    design = Design.checked(["treated"], allocation=allocation, switching=switching)
    arms = as_model("control", control), as_model("treated", treated)
    if arms[0].window != arms[1].window:
        raise InputError(
            f"The arms have windows of {arms[0].window} and {arms[1].window} days. Give them one."
        )
    shares = strata_of(arms[0])[1]
    if isinstance(shares, jax.core.Tracer):
        raise InputError(
            "The strata's shares fix the arrays' layout, so cannot be traced. Close over the control arm."
        )
    cohort = Cohort.of(arms)
    known = list(cohort.covariates.columns)
    names = known if covariates is None else as_list("covariates", covariates) if len(covariates) else []
    for name in set(names) - set(known):
        remedy = suggest(name, known) if known else "They have none."
        raise InputError(f"covariates names {name!r}, which the arms' patients do not have. {remedy}")
    enrolment = Enrolment(
        n, design.allocation, tuple(np.asarray(shares, float).tolist()), switching_of(design)
    )
    drawn = _simulated(enrolment, count, key, cohort.sources(0), cohort.sources(1))
    drawn = drawn if trials is not None else {name: column[0] for name, column in drawn.items()}
    return Columns(
        arm=jnp.broadcast_to(enrolment.arms, drawn["row"].shape),
        **{
            name: jnp.asarray(column)[drawn["row"]]
            for name, column in as_numbers(cohort.covariates[names]).items()
        },
        **{name: drawn[name] for name in cohort.outcomes},
    )


@cached_jit(static=("enrolment", "trials"))
def _simulated(
    enrolment: Enrolment, trials: int, key: Array, control: list[Source], treated: list[Source]
) -> dict[str, Array]:
    block = min(trials_at_once(4 * enrolment.patients), trials)
    # Whole blocks, so that the draw is compiled once.
    numbers = np.arange(-(-trials // block) * block, dtype=np.uint32).reshape(-1, block)
    drawn = jax.lax.map(
        jax.vmap(lambda number: enrolment.trial(jax.random.fold_in(key, number), control, treated)), numbers
    )
    return {name: drawn[name].reshape(-1, enrolment.patients)[:trials] for name in ("row", *Patients._fields)}
