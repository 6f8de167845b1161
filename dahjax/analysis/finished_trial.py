"""The tests applied to a finished trial's patients."""

from collections.abc import Iterable
from functools import partial

import jax
import numpy as np
import pandas as pd

from dahjax.analysis.adjusted.models import require_adjustable
from dahjax.analysis.adjusted.reported import adjusted_row, adjusted_terms
from dahjax.analysis.cluster_means import require_cluster_test
from dahjax.analysis.cluster_trial import ClusterPeriods
from dahjax.analysis.deviates import p_value_from_z
from dahjax.analysis.estimates import ESTIMATES, Row
from dahjax.analysis.histogram import Histogram
from dahjax.analysis.joint_parts import parts_cell, parts_cells
from dahjax.analysis.patient_tests import PatientTest, described
from dahjax.analysis.registry import TESTS, ResolvedTest, UserTest, resolve_test
from dahjax.data.cells.column_names import check_in_use
from dahjax.data.cells.values import flags, numbers
from dahjax.data.findings import listed, named_rows
from dahjax.data.pilot import checked_pilot
from dahjax.errors import InputError, suggest
from dahjax.limits import checked_window, number_between
from dahjax.runtime.compiling import cached_jit

_NUMBERS = ["estimate", "lower", "upper", "control", "treated"]
_COLUMNS = ["test", "p_value", "measure", *_NUMBERS, "n_control", "n_treated", "note"]
_SMALL_ARM = 20
_ARM_THAT_OUTGROWS_SKEW = 500
_MAX_CELLS = 50_000_000


def analyse(
    data: pd.DataFrame,
    *,
    arm: str,
    control: object,
    window: int,
    min_stay: int | str = 0,
    test: str | UserTest | Iterable[str | UserTest] = "mann_whitney",
    strata: str | None = None,
    adjust: str | None = None,
    cluster: str | None = None,
    period: str | None = None,
    alternative: str = "two-sided",
    margin: float | None = None,
    death_worst: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """Test a finished two-arm trial, and estimate its effect. The result has a row for each `test`.

    `data` has a row a patient, as `read_pilot` returns. Patients whose `arm` column equals `control` are
    the controls and the others are treated. `strata` names the column that "van_elteren" stratifies by.
    "greater" as the `alternative` means that treated patients do better. With it, `margin` tests
    non-inferiority: the mean days that treatment may lose for "welch", or the ratio that would be too low
    for "mean_ratio", "brunner_munzel" (win odds) or "proportional_odds". `death_worst` ranks a death below a
    survivor's 0 days. `adjust` names baseline covariates, such as "sex + age": "welch" and "mann_whitney"
    become analyses of covariance, of days and of ranks, and "proportional_odds" the adjusted model.
    `cluster` names the column of what was randomised, if not patients, and `period` that of a crossover's
    or stepped wedge's periods. "welch" and "mann_whitney" then compare the clusters' means of days and ranks.

    `estimate` is the `measure` of treated against control, and `lower` and `upper` are its two-sided
    interval at `level`. `control` and `treated` are each arm's mean or median. `note` qualifies a row, and
    `attrs["notes"]` says what was done to the data.
    """
    window = checked_window(window)
    level = number_between("level", level, 0, 1)
    chosen = test if isinstance(test, Iterable) and not isinstance(test, str) else [test]
    resolve = partial(resolve_test, alternative=alternative, margin=margin, death_worst=death_worst)
    tests = [resolve(one) for one in chosen]
    _check_choice(tests, strata, margin)
    for resolved in tests if adjust is not None else ():
        require_adjustable(resolved)
    _check_clustering(tests, adjust, cluster, period)
    patients = checked_pilot(data, window=window, min_stay=min_stay)
    check_in_use(data, filter(None, [arm, strata, cluster, period]))
    is_treated = _treated(patients, arm, control)
    terms = None if adjust is None else adjusted_terms(adjust, patients, arm, is_treated)
    clustered = None
    if cluster is not None:
        periods = None if period is None else _complete_column(patients, "period", period)
        clustered = ClusterPeriods.of(_complete_column(patients, "cluster", cluster), periods, is_treated)
    rows = []
    for resolved in tests:
        cells, shape = _cells(patients, resolved, window, strata)
        arms = [np.bincount(cells[mask], minlength=np.prod(shape)) for mask in (~is_treated, is_treated)]
        found = {} if terms is None else adjusted_row(resolved, terms, cells, shape[0], level)
        if isinstance(own := resolved.test.statistic, PatientTest):
            found = _own_row(own, patients.assign(arm=is_treated.astype(np.int64)))
        found = found if clustered is None else clustered.row(resolved, cells, shape[0], level)
        with jax.enable_x64():
            rows.append(_row(resolved, np.reshape(arms, (2, *shape)), level, found))
    table = pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_NUMBERS, float))
    uses_death = death_worst or any(resolved.test.layout == "parts" for resolved in tests)
    table.attrs["notes"] = _notes(data, patients, window, uses_death)
    return table


def _own_row(test: PatientTest, trial: pd.DataFrame) -> Row:
    p_value, error = test.of_finished_trial(trial)
    note = f"The test failed: it raised {described(error)}" if error else ""
    return {"p_value": p_value if 0 <= p_value <= 1 else np.nan, "note": note}


def _notes(data: pd.DataFrame, patients: pd.DataFrame, window: int, uses_death: bool) -> list[str]:
    notes = list(patients.attrs["notes"])
    if lost := len(data) - len(patients):
        notes.append(
            f"Follow-up ended early for {lost:,} of {len(data):,} patients, and the tests leave them out. A "
            "death is known at once and survival only at the window's end, so those who remain overstate "
            "mortality and understate days at home. The comparison is biased too if the arms differ in "
            "mortality or in who was lost."
        )
    if "initial_stay" not in patients:
        return notes
    if "care_days" not in patients:
        notes.append("The data have no care_days: the endpoint covers the initial stay only.")
    if uses_death and ((flags(data["died"]) == 1) & (numbers(data["initial_stay"]) > window)).any():
        notes.append(
            "Some deaths came after the window's end, and death_worst and 'parts' count them as deaths. "
            "Set died to 0 for those patients to count them as alive and in hospital."
        )
    return notes


def _check_choice(tests: list[ResolvedTest], strata: str | None, margin: float | None) -> None:
    if not tests:
        raise InputError(f"test is empty. {suggest('', TESTS)}")
    stratified = any(resolved.test.layout == "strata" for resolved in tests)
    if stratified and strata is None:
        raise InputError("The test 'van_elteren' needs strata. Name their column with strata=.")
    if strata is not None and not stratified:
        raise InputError("Only the test 'van_elteren' uses strata. Add it to test, or leave strata out.")
    if margin is not None and len({resolved.test.measure for resolved in tests}) > 1:
        raise InputError("Each test has its margin on a scale of its own. Give one test with one margin.")


def _check_clustering(
    tests: list[ResolvedTest], adjust: str | None, cluster: str | None, period: str | None
) -> None:
    if cluster is None and period is not None:
        raise InputError("period needs cluster. Name the clusters' column, or give the period to adjust.")
    if cluster is not None and adjust is not None:
        raise InputError(
            "adjust does not go with cluster: clusters are compared by their means. Leave one out."
        )
    for resolved in tests if cluster is not None else ():
        require_cluster_test(resolved, "cluster")


def _complete_column(patients: pd.DataFrame, argument: str, name: str | None) -> pd.Series:
    if name not in list(patients.columns):
        raise InputError(f"{argument} names {name!r}, which is no column. {suggest(name, patients)}")
    column = patients[name]
    if column.isna().any():
        raise InputError(
            f"{name!r} is missing in {named_rows(column[column.isna()])}. Fill it in, or drop those patients."
        )
    return column


def _treated(patients: pd.DataFrame, arm: str, control: object) -> np.ndarray:
    codes, labels = pd.factorize(_complete_column(patients, "arm", arm))
    if len(labels) != 2:
        raise InputError(f"{arm!r} holds {listed(labels)}. Give the rows of exactly two arms.")
    if not np.isscalar(control) or control not in list(labels):
        raise InputError(f"control is {control!r}, but {arm!r} holds {listed(labels)}. Give one of those.")
    for code, label in enumerate(labels):
        if np.count_nonzero(codes == code) < 2:
            raise InputError(f"The arm {listed([label])} has one patient. A test needs at least two in each.")
    return codes != list(labels).index(control)


def _cells(
    patients: pd.DataFrame, resolved: ResolvedTest, window: int, strata: str | None
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Each patient's place in the flattened histogram that the test reads, and that histogram's shape."""
    if resolved.test.layout == "parts":
        if "initial_stay" not in patients:
            raise InputError("The test 'parts' needs died and initial_stay, but the data have only dah.")
        cells = parts_cell(patients["died"], patients["initial_stay"], patients.get("care_days", 0), window)
        return cells, (parts_cells(window),)
    cells, categories = patients["dah"].to_numpy(), window + 1
    if resolved.settings.death_worst:
        if "died" not in patients:
            raise InputError("death_worst needs a died column to tell a death from a survivor's 0 days.")
        cells, categories = np.where(patients["died"], 0, cells + 1), categories + 1
    if resolved.test.layout == "dah":
        return cells, (categories,)
    codes, labels = pd.factorize(_complete_column(patients, "strata", strata))
    if len(labels) * categories > _MAX_CELLS:
        raise InputError(f"{strata!r} has {len(labels):,} strata, which is too many. Merge some of them.")
    return codes * categories + cells, (len(labels), categories)


@cached_jit(static="resolved")
def _p_value(control: Histogram, treated: Histogram, resolved: ResolvedTest) -> jax.Array:
    return p_value_from_z(resolved(control, treated), resolved.settings.alternative)


def _row(resolved: ResolvedTest, counts: np.ndarray, level: float, found: Row) -> Row:
    """One test of `counts`, whose first axis is control and treated, unless its result is `found` already."""
    control, treated = map(Histogram, counts.cumsum(axis=-1, dtype=np.float64))
    sizes = counts.reshape(2, -1).sum(axis=1)
    row: Row = {"test": resolved.name, "measure": "", "n_control": sizes[0], "n_treated": sizes[1]}
    built_in = resolved.test in TESTS.values()
    row |= found
    if built_in and not found and resolved.name in ESTIMATES:
        row |= ESTIMATES[resolved.name](control, treated, resolved.settings, level)
    if "p_value" not in row:
        row["p_value"] = float(_p_value(control, treated, resolved))
    notes = [str(row.get("note", ""))]
    if np.isnan(row["p_value"]):
        notes = [notes[0] or "The test failed: it gave no p-value between 0 and 1."]
    elif built_in and (reason := _no_information(resolved.name, counts)):
        row["p_value"] = 1.0
        notes.append(f"{reason}, so the test has nothing to compare.")
    elif built_in and sizes.min() < _SMALL_ARM:
        notes.append(f"The p-value is a large-sample one, and an arm has only {sizes.min()} patients.")
    elif built_in:
        notes.append(_size_caution(resolved, sizes))
    return row | {"note": " ".join(filter(None, notes))}


def _size_caution(resolved: ResolvedTest, sizes: np.ndarray) -> str:
    """The cases in which `benchmarks/accuracy/type1_error.py` finds too many rejections."""
    if resolved.name == "median":
        return "Ties make this test coarse, and its type I error can be a little above nominal."
    lopsided = resolved.settings.alternative != "two-sided" or sizes.max() > 1.5 * sizes.min()
    if resolved.name in ("welch", "mean_ratio") and lopsided and sizes.min() < _ARM_THAT_OUTGROWS_SKEW:
        return "With skewed days and arms of this size, its type I error can be above nominal."
    return ""


def _no_information(name: str, counts: np.ndarray) -> str:
    pooled = counts.sum(axis=0)
    varied = np.count_nonzero(pooled, axis=-1) > 1
    if name == "van_elteren":
        useful = varied & counts.any(axis=-1).all(axis=0)
        return "" if useful.any() else "No stratum has both arms and two different outcomes"
    if not varied:
        return "All patients have the same outcome"
    return ""
