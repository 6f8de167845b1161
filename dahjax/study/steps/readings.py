"""What the size rests on: the other readings of the effect, a better family, and the adjustment."""

import dahjax as dj
from dahjax.checks.stay_families import rank_stays
from dahjax.effects.changes import Responses
from dahjax.errors import FitError, InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.report.content import Content, about, attributes
from dahjax.report.phrases import Values, family_words
from dahjax.runtime.writing import StorageError
from dahjax.study.file import schema
from dahjax.study.file.section_faults import section
from dahjax.study.steps.control_arm import ControlArm, fitted_arm
from dahjax.study.steps.sizing import Simulator, Sized
from dahjax.uncertainty.plan import treated_of
from dahjax.uncertainty.readings import on_another_arm


@section("sensitivity")
def other_readings(chosen: schema.Control, arm: ControlArm, simulator: Simulator, sized: Sized) -> Content:
    """`max_n` does not apply, because it would cut the range short."""
    patients: Values = {"pilot": arm.fit, "fixed": chosen.fixed, "strata": chosen.strata} if arm.fit else {}
    keywords = simulator.keywords("sensitivity") | patients
    try:
        table = dj.size_sensitivity(simulator.arms.effects, size=sized.size, n=sized.n, **keywords)
    except StorageError:
        raise
    except InputError as error:
        return Content(remarks=[f"Other readings of the effect were not assessed. {error}"])
    table = table[["group", "assumption", *table.columns.drop(["group", "assumption"])]]
    return Content(
        values={"sensitivity": {"n": sized.n}},
        tables={"sensitivity": table},
        figures={"sensitivity": lambda: dj.plot_sensitivity(table)} if len(table) > 1 else {},
    )


@section("checks")
def better_family(fit: Fit, chosen: schema.Control, simulator: Simulator | None) -> Content:
    """For a fit that has failed its check. With a `simulator`, the size under that family too."""
    if "extension" not in fit.parts:
        return Content()
    ranking = rank_stays(fit)
    tables, code = {"families": ranking.table}, ranking.better
    if code is None:
        remark = (
            "No other family for the stay fits the pilot much better. To size the trial on the pilot's own "
            "patients, set observed = true in [control] and leave out [model]."
        )
        return Content(tables=tables, remarks=[remark])
    found: dict[str, object] = {"family": code, "n": None}
    sentence = (
        f"The pilot's stays fit the {family_words(code)} family ({code}) much better than {ranking.own}"
    )
    try:
        if simulator is not None:
            effects, responses = simulator.arms.effects, Responses(fitted_arm(ranking.refit(code), chosen))
            treated = [on_another_arm(effect, responses).treated for effect in effects.values()]
            keywords = simulator.keywords("family") | simulator.trial.given("power")
            found["n"] = dj.sample_size(responses.control, treated_of(list(effects), treated), **keywords).n
            sentence += f", and it needs {found['n']:,} patients"
    except StorageError:
        raise
    except (InputError, FitError) as error:
        sentence += f", but it gives no size ({str(error).rstrip('.')})"
    remedy = f'To use it, set extension.family = "{code}" in [model], and state the effect on "stay".'
    return Content(values={"better_family": found}, tables=tables, remarks=[f"{sentence}. {remedy}"])


@section("trial")
def without_adjustment(simulator: Simulator) -> Content:
    """An adjusted run draws its outcomes from the same random bits, so the two sizes share their trials."""
    keywords = simulator.keywords("unadjusted", "adjust") | simulator.trial.given("power")
    size = dj.sample_size(*simulator.pair, **keywords)
    values = {"unadjusted": attributes(size, "n", "lower", "upper", "power")}
    return Content(values=values, remarks=about("Without adjustment", size.warnings))
