"""One simulated trial, or one simulated cohort, from a study's model."""

import jax
import numpy as np
import pandas as pd

from dahjax.limits import MAX_ROWS, checked_seed, whole_number
from dahjax.models.base import Model
from dahjax.models.batching import in_float64
from dahjax.models.strata import Strata, strata_of
from dahjax.report.content import Content
from dahjax.study.file.study_file import StudyFile
from dahjax.study.sequence import Memory, pilot_and_fit
from dahjax.study.steps.control_arm import control_arm
from dahjax.study.steps.treated_arm import stated_effects, trial_arms
from dahjax.trials.design.design import Design


def simulate_patients(source: StudyFile, n: int, seed: int | None, *, cohort: bool) -> pd.DataFrame:
    """The study's arms. For a `cohort`, or with no [effect], one group with covariates."""
    study = source.study
    n, seed = whole_number("--n", n, 2, MAX_ROWS), checked_seed(study.trial.seed if seed is None else seed)
    pilot, fitted = pilot_and_fit(source, Memory())
    control = control_arm(study.control, study.endpoint, pilot, fitted)
    content = sum(filter(None, (pilot, fitted, control)), Content())
    stated = stated_effects(study) if study.effect or study.treatments else None
    random, design = (
        np.random.default_rng(seed),
        Design.checked(list(stated) if stated else None, **study.trial.keywords()),
    )
    if stated and not cohort:
        models = {"control": control.model, **trial_arms(stated, control, study.trial).treatments}
        sizes = design.arm_sizes(n) if stated.keys() != {"treated"} else _two_sizes(design, n)
        groups = dict(zip(models, zip(models.values(), sizes.tolist(), strict=True), strict=True))
        tables = [_patients(model, size, random).assign(arm=arm) for arm, (model, size) in groups.items()]
        patients = pd.concat(tables, ignore_index=True)
        patients.insert(0, "arm", patients.pop("arm"))
    elif control.cohort is not None:
        patients = control.cohort(n, seed=seed)
    else:
        patients = _patients(control.model, n, random)
    if "id" not in patients:
        patients.insert(0, "id", np.arange(1, n + 1))
    allowing = design.phrases["allowing"]
    notes = [f"These patients are simulated without {allowing}."] if allowing else []
    patients.attrs = {"notes": [*content.notes, *content.warnings, *notes]}
    return patients


def _two_sizes(design: Design, n: int) -> np.ndarray:
    controls = np.clip(design.arm_sizes(n)[0], 1, n - 1)
    return np.array([controls, n - controls])


def _patients(arm: Model, n: int, random: np.random.Generator) -> pd.DataFrame:
    models, shares = strata_of(arm)
    strata = random.choice(len(models), n, p=np.asarray(shares, float))
    columns = _columns(arm)
    outcomes = np.zeros((n, len(columns)), np.int64)
    with jax.enable_x64():
        for index, model in enumerate(models):
            # Every stratum draws n, so that one compiled program serves them all.
            drawn = in_float64(model).sample(jax.random.key(random.integers(2**63)), (n,))
            chosen = strata == index
            outcomes[chosen] = np.stack([getattr(drawn, name) for name in columns], axis=1)[chosen]
    patients = pd.DataFrame(outcomes, columns=columns)
    if isinstance(arm, Strata):
        patients.insert(0, "stratum", np.array(arm.labels, object)[strata])
    return patients


def _columns(arm: Model) -> list[str]:
    """Only the outcomes that the model describes."""
    needs = {"died": "p_death", "initial_stay": "extension.mu", "care_days": "care.mu"}
    return [column for column, parameter in needs.items() if parameter in arm.parameters] + ["dah"]
