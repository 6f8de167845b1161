"""The paragraph for a protocol, which names no parameter of a model."""

from collections.abc import Iterator

from dahjax.report import phrases, wording
from dahjax.report.answer import size_range
from dahjax.report.phrases import Tables, Values, percent
from dahjax.version import __version__
from dahjax.words import days


def protocol_paragraph(values: Values, tables: Tables) -> str:
    """The paragraph for the planned size, or else for the one found. Nothing if there is neither."""
    size = values.get("planned") or values.get("sample_size")
    return " ".join(filter(None, _sentences(values, tables, size))) if size else ""


def _sentences(values: Values, tables: Tables, size: Values) -> Iterator[str]:
    trial, design, control = values["trial"], values["design"], values["control"]
    yield f"The primary endpoint is {phrases.endpoint(values)}; {phrases.deaths(values)}."
    yield f"The control arm is assumed to follow {phrases.control_arm(values)} ({phrases.spread(control)})."
    if values.get("checks", {}).get("poor"):
        yield "That model fits the pilot poorly."
    if isinstance(minimum := values["endpoint"]["min_stay"], int) and minimum:
        yield f"The minimum stay is {days(minimum)}."
    if control["initial_stay_only"]:
        of_totals = "summaries" in tables and tables["summaries"]["summary"].str.contains("dah").any()
        yield (
            "The model counts every day away from home as part of the initial stay."
            if of_totals
            else "The calculation covers death and the initial stay, and no later days away from home."
        )
    for name, effect in phrases.effects(values).items():
        who = f"Treatment {name}" if name else "The treatment"
        yield f"{who} is assumed to {phrases.plain_mechanism(effect)}."
        if phrases.has_effect(effect):
            yield f"This gives {phrases.differences(effect)}."
    within = f" within {len(control['strata'])} strata" if control["strata"] else ""
    yield (
        f"{design['randomised']} will be randomised {design['allocation']}{within}, and the arms compared by "
        f"{design['test']}."
    )
    yield from phrases.options(values).values()
    yield (
        f"Enrolling {'up to ' * design['verb'].endswith('up to')}{size['n']:,} patients ({size['split']}) "
        f"gives {percent(size['power'])} {design['power']}{phrases.unresized(values)} {phrases.aim(values)}, "
        f"with a {design['type1_error']} of {percent(size['type1_error'])}, in {trial['trials']:,} simulated "
        f"trials{_monte_carlo(values, size)}."
    )
    yield from wording.design_lines(values)
    yield size_range(values, tables)
    yield from wording.uncertainty_lines(values, tables)
    yield (
        f"The simulations used dahjax {__version__} with seed {trial['seed']}, following the method of Yuan, "
        "Villar and Couturier (2026)."
    )


def _monte_carlo(values: Values, size: Values) -> str:
    if "planned" in values:
        return f" (Monte Carlo standard error of the power, {percent(size['power_se'])})"
    return (
        f" (95% Monte Carlo range of the size, {size['lower']:,} to {phrases.patients(float(size['upper']))})"
    )
