"""Power and type I error by total size, for one test or several."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Unpack

import pandas as pd

from dahjax.analysis.registry import TESTS, UserTest
from dahjax.errors import InputError
from dahjax.limits import as_list
from dahjax.models.strata import Strata
from dahjax.trials.design.categories import has_parts
from dahjax.trials.design.design import Design
from dahjax.trials.engine.runner import Run
from dahjax.trials.rates import Outcomes
from dahjax.trials.scenarios import Scenarios, treatments_of
from dahjax.trials.simulation import Options, Simulation, checked_options, checked_sizes
from dahjax.words import joined


def described(table: pd.DataFrame, run: Run, **attrs: object) -> pd.DataFrame:
    table.attrs = {}
    table.attrs.update(trials=run.trials, seed=run.seed, **attrs)
    return table


def power_table(outcomes: Outcomes, design: Design, run: Run) -> pd.DataFrame:
    table = outcomes.table(staged=design.interim is not None)
    return described(
        table, run, alpha=design.alpha, warnings=outcomes.warnings(design.test.name, design.alpha)
    )


def power(
    control: object, treated: object, *, n: int | Iterable[int], **options: Unpack[Options]
) -> pd.DataFrame:
    """Simulated power and type I error, with their Monte Carlo standard errors, a row for each `n`.

    `n` is the total number of patients to enrol. An arm is a model, `Strata`, or anything with a `pmf()`.
    `treated` may be a list of arms, or a dict of them by name, each to be compared with the control.
    `attrs["warnings"]` says if the test does not hold its size, or failed in some trials.

    Options of the design:
        alpha: The significance level, 0.05.
        test: "mann_whitney", "welch", "brunner_munzel", "proportional_odds", "median", "van_elteren",
            "parts", a JAX function `(control_counts, treated_counts) -> p_value`, or a function
            `(trial) -> p_value` of one trial's patients, as JAX arrays or a DataFrame.
        alternative: "two-sided", "greater" (treated patients have more days) or "less".
        margin: For non-inferiority, on the test's own scale. The type I error is then taken at the margin.
        death_worst: Rank a death below a survivor's 0 days.
        adjust: Baseline covariates, such as "sex + age". "welch" and "mann_whitney" become analyses of
            covariance, of days and of ranks, and "proportional_odds" the adjusted model.
        allocation: Treated patients for each control, 1. With several treatments, one number or one for each.
        dropout: A chance, a chance for each number of days, a `Dropout`, or a dict of those for "control"
            and "treated".
        switching: The share who get the other arm's care, or a dict of it for "control" and "treated".
        interim: A `GroupSequential`, `Bayesian` or `Reestimation`. `n` is then the largest or planned size.
        clusters: `Clusters`, to randomise those in place of patients. `n` must be a whole number of them.
        accrual: Patients enrolled a month: a rate, one for each month, or a dict from month to rate.
        multiplicity: For several treatments, "dunnett", "holm", "bonferroni" or "none". The type I error is
            then familywise.
        power_kind: Whether `power` is to reject "any" treatment, "all", or the least of "each" one's.

    Options of the run:
        trials: Simulated trials for each size and hypothesis, 10,000.
        seed: The same seed gives the same table, 0.
        checkpoint: A file in which to keep progress, and from which to resume.
        progress: Whether to show a bar. By default it shows on a terminal.
        threads: By default one for each core.

    >>> control = DivideAndConquer(window=30, min_stay=4, p_death=0.02, extension=Poisson(mu=6.0))
    >>> table = power(control, control.shift({"extension.mu": -0.2}), n=[100, 200], seed=1)
    >>> table.power.round(1).tolist()
    [0.6, 0.9]
    """
    design, run = checked_options(options, treated)
    sizes = checked_sizes(design, n)
    simulation = Simulation.start(design, Scenarios.of_pair(design, control, treated), run, sizes)
    return power_table(simulation.outcomes(sizes), design, run)


def _usual_tests(control: object, treated: object, options: Mapping[str, object]) -> list[str]:
    """Those that apply to these arms and this hypothesis."""
    usable = {
        "dah": True,
        "strata": isinstance(control, Strata),
        "parts": all(map(has_parts, [control, *treatments_of(treated).values()])),
    }
    return [
        name
        for name, test in TESTS.items()
        if test.usual and usable[test.layout] and _allowed(name, treated, options)
    ]


def _allowed(test: str, treated: object, options: Mapping[str, object]) -> bool:
    try:
        checked_options({**options, "test": test}, treated)
    except InputError:
        return False
    return True


def compare_tests(
    control: object,
    treated: object,
    *,
    n: int | Iterable[int],
    tests: Iterable[str | UserTest] | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """`power` for each of `tests`, on the same simulated trials, and whether each `holds_size`.

    By default it takes every test that applies. A `margin` or a prior is on one test's scale, so it needs
    `tests`.
    """
    if options.get("margin") is not None and tests is None:
        raise InputError("A margin is on one test's own scale. Name the tests that share it in tests=.")
    shared, run = checked_options(
        {k: v for k, v in options.items() if k != "margin"}, treated, without=["test"]
    )
    chosen = _usual_tests(control, treated, options) if tests is None else as_list("tests", tests)
    designs = [checked_options({**options, "test": test}, treated)[0] for test in chosen]
    scales = [scale.replace("_", " ") for scale in dict.fromkeys(design.test.scale for design in designs)]
    if scales[1:] and getattr(shared.interim, "prior_sd", None):
        raise InputError(
            f"A prior is on one test's own scale, and these tests measure the {joined(scales)}. Name in "
            "tests= those that share the prior's, or leave out prior_sd."
        )
    sizes = checked_sizes(shared, n)
    scenarios = [Scenarios.of_pair(design, control, treated) for design in designs]
    names = [each.fingerprint(design) for each, design in zip(scenarios, designs, strict=True)]
    simulation, tables = Simulation.start(designs[0], scenarios[0], run, sizes, names), []
    for design, each in zip(designs, scenarios, strict=True):
        outcomes = replace(simulation, design=design, scenarios=each).outcomes(sizes)
        table = power_table(outcomes, design, run)
        table.insert(0, "test", design.test.name)
        table["holds_size"] = ~outcomes.size_faults(design.alpha)[0].ravel() & table["type1_error"].notna()
        tables.append(table)
    warnings = tuple(sentence for table in tables for sentence in table.attrs["warnings"])
    if scales[1:] and options.get("margin") is not None:
        warnings += (f"The one margin is read as a {joined(scales)}, so the tests' hypotheses differ.",)
    return described(pd.concat(tables, ignore_index=True), run, alpha=shared.alpha, warnings=warnings)
