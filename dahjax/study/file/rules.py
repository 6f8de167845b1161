"""Which keys of a study file go together. These read the raw tables, so other faults never hide them."""

import inspect
from collections.abc import Iterator, Mapping

import dahjax
from dahjax.study.file.schema import MEASURES, STATEMENTS
from dahjax.study.file.trial_section import _INTERIMS

Tables = Mapping[str, object]
_FORMULAS = ("mu", "sigma", "p_zero")
_PARAMETERS = ("p_death", "extension", "care", "protocol")


def table_at(tables: object, *path: str) -> Tables:
    for name in path:
        tables = tables.get(name) if isinstance(tables, Mapping) else None
    return tables if isinstance(tables, Mapping) else {}


def data_options(data: Tables) -> list[str]:
    """The keywords of the function that will read these data."""
    reader = dahjax.derive if "episodes" in data or "patients" in data else dahjax.read_pilot
    parameters = inspect.signature(reader).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY and each.name != "window"]


def conflicts(study: Tables) -> Iterator[str]:
    for rule in (
        _sources,
        _data,
        _control,
        _model,
        _inference,
        _effects,
        _trial,
        _analysis,
        _compare_tests,
        _grid,
    ):
        yield from rule(study)


def _among(table: Tables, *names: str) -> list[str]:
    return [name for name in names if name in table]


def _has_parameters(control: Tables) -> bool:
    """A table of probabilities may have a p_death too."""
    return bool(_among(control, *_PARAMETERS["probabilities" in control :]))


def _sources(study: Tables) -> Iterator[str]:
    control = table_at(study, "control")
    sources = ["[data]"] * ("data" in study)
    sources += [
        f"control.{name}" for name in _among(control, "probabilities", "summaries", "fit", "published")
    ]
    sources += ["parameters in [control]"] * _has_parameters(control)
    if not sources:
        yield (
            "Nothing describes the control arm. Name a pilot in [data], or give [control] its parameters, "
            'probabilities, summaries, a saved fit or published = "notacs".'
        )
    elif len(sources) > 1:
        yield f"The control arm is described by {' and by '.join(sources)}. Keep one."
    elif "data" not in study:
        for name in _among(study, "model", "checks", "uncertainty", "compare", "analysis"):
            if table_at(study, name).get("enabled") is not False:
                yield f"[{name}] needs patients' data. Name them in [data], or remove [{name}]."
        if isinstance(table_at(study, "endpoint").get("min_stay"), str) and "fit" not in control:
            yield "endpoint.min_stay names a column, but there is no [data]. Give a number of days."


def _data(study: Tables) -> Iterator[str]:
    files = _among(table_at(study, "data"), "file", "episodes", "patients")
    if "data" in study and files not in (["file"], ["episodes", "patients"]):
        yield f"[data] has {' and '.join(files) or 'no file'}. Give file alone, or episodes and patients."


def _observed(study: Tables) -> Iterator[str]:
    control = table_at(study, "control")
    if control.get("observed") is not True:
        if control.get("deaths_keep_days"):
            yield "control.deaths_keep_days needs observed = true, because every model scores a death as 0."
        return
    if "data" not in study:
        yield "control.observed takes a pilot's own patients. Name them in [data]."
    for name in _among(study, "model", "inference", "checks", "compare"):
        if table_at(study, name).get("enabled") is not False:
            yield f"[{name}] needs a fitted model, and control.observed has none. Remove one of them."
    for name in _among(control, "fixed", "covariates"):
        yield f"control.{name} needs a fitted model. Choose observed patients with data.where."


def _control(study: Tables) -> Iterator[str]:
    control = table_at(study, "control")
    yield from _observed(study)
    if isinstance(control.get("p_death"), list) and "probabilities" not in control:
        yield "control.p_death is a list, which only a table of probabilities takes. Give one number."
    if "probabilities" in control and "strata" in control:
        yield "control.strata does not go with one table of probabilities. Remove it."
    elif _has_parameters(control):
        for name in ("p_death", "extension"):
            if name not in control:
                yield f"control.{name} is missing. A control arm given by its parameters needs it."
    has_covariates = "data" in study or _among(control, "fit", "published")
    if "fixed" in control and not has_covariates:
        yield "control.fixed sets covariates, but this control arm has none. Remove it."
    if isinstance(control.get("strata"), str) and not has_covariates:
        yield "control.strata names a covariate, but there is none. Give a table [control.strata]."
    if table_at(control, "strata") and has_covariates:
        yield 'control.strata is a table, but this control arm has covariates. Name one: strata = "country".'
    if "shares" in control and "published" not in control:
        yield 'control.shares belongs to published = "notacs". Remove it.'
    if control.get("covariates") is False and ("data" not in study or _among(control, "fixed", "strata")):
        yield "control.covariates = false pools the pilot: it needs [data], and no fixed or strata."


def _model(study: Tables) -> Iterator[str]:
    model = table_at(study, "model")
    for where, table in (("model", model), ("inference.reduced", table_at(study, "inference", "reduced"))):
        if model.get("name", "divide_and_conquer") == "divide_and_conquer":
            for name in _among(table, *_FORMULAS):
                yield f"{where}.{name} belongs to one part. Put it in [{where}.extension] or [{where}.care]."
        else:
            for name in _among(table, "extension", "care", "protocol", "correlated"):
                yield f"{where}.{name} belongs to Divide & Conquer. Others take mu, sigma, p_zero or death."
    if "select" in model:
        for name in _among(model, *_FORMULAS, "death", "extension", "care", "correlated"):
            if model[name] is not False:
                yield f"model.{name} cannot be set beside [model.select], which chooses the model. Keep one."


def _inference(study: Tables) -> Iterator[str]:
    asked = table_at(study, "inference")
    if asked and "data" not in study and "fit" not in table_at(study, "control"):
        yield "[inference] needs a fit. Name a pilot in [data] or a saved fit in [control], or remove it."
    if "reduced" in asked and ("data" not in study or "select" in table_at(study, "model")):
        yield "inference.reduced is tested against the formulas of [model], so needs [data] and no select."
    if "arm" not in asked and (orphans := _among(asked, "control", "treated", "level")):
        yield f"inference.{orphans[0]} describes a treatment effect. Name its column in inference.arm."


def _effects(study: Tables) -> Iterator[str]:
    if "effect" in study:
        yield from _effect("effect", table_at(study, "effect"))
    if "detectable" in table_at(study, "effect") and "planned_n" not in table_at(study, "trial"):
        yield "trial.planned_n is missing. effect.detectable needs the number of patients that is fixed."
    if "treatments" not in study:
        return
    for name in (treatments := table_at(study, "treatments")):
        yield from _effect(f"treatments.{name}", table_at(treatments, name))
        if "detectable" in table_at(treatments, name):
            yield f"treatments.{name}.detectable is for a trial of one treatment. State this one's effect."
    if "control" in treatments:
        yield "treatments.control has the control arm's name. Give it another."
    if "effect" in study:
        yield "[effect] is for one treatment, and [treatments] for several. Keep one."
    if "grid" in study:
        yield "[grid] varies one treatment's effect, so does not go with [treatments]. Remove one of them."
    if "compare" in study and table_at(study, "compare").get("power") is not False:
        yield "compare.power sizes trials of one treatment. With [treatments], set it to false."


def _effect(where: str, effect: Tables) -> Iterator[str]:
    targets, stated = _among(effect, *MEASURES, "detectable"), _among(effect, *STATEMENTS)
    sizes = [*targets, *_among(effect, "coefficients"), *stated[:1]]
    if len(targets) == 1 and stated and "odds_ratio" not in stated:
        yield (
            f"[{where}] has {targets[0]} and {stated[0]}. Keep one, or write given.{stated[0]} so that the "
            "parameter supplies the rest of the effect."
        )
    elif len(sizes) != 1:
        yield (
            f"[{where}] has {' and '.join(sizes) or 'no size'}. Give one of {', '.join(MEASURES)} or "
            f"coefficients, or state {', '.join(STATEMENTS[:-1])} or {STATEMENTS[-1]}."
        )
    elif not targets:
        for name in _among(effect, "parameter", "given"):
            yield f"{where}.{sizes[0]} says what the treatment changes. Remove {where}.{name}."


def _trial(study: Tables) -> Iterator[str]:
    if len(rules := _among(table_at(study, "trial"), *_INTERIMS)) > 1:
        yield f"[trial] has both {' and '.join(rules)}. Keep one."


def _analysis(study: Tables) -> Iterator[str]:
    if (
        "clusters" in table_at(study, "trial")
        and "analysis" in study
        and "cluster" not in table_at(study, "analysis")
    ):
        yield "analysis.cluster is missing. The trial randomises clusters, so name their column."


def _compare_tests(study: Tables) -> Iterator[str]:
    compared = table_at(study, "compare_tests")
    scaled = {
        "margin": "margin" in table_at(study, "trial"),
        "prior": "prior_sd" in table_at(study, "trial", "bayesian"),
    }
    for name in filter(scaled.get, scaled) if "compare_tests" in study and "tests" not in compared else ():
        yield f"compare_tests.tests is missing. A {name} is on one test's scale: name those that share it."


def _grid(study: Tables) -> Iterator[str]:
    if "grid" not in study:
        return
    grid = table_at(study, "grid")
    sizes = _among(grid, "coefficient", *MEASURES)
    if len(sizes) > 1:
        yield f"[grid] has {' and '.join(sizes)}. Keep one."
    if "n" not in grid and "n" not in table_at(study, "trial"):
        yield "grid.n is missing. Give the total sizes, as in n = { from = 100, to = 2000, by = 100 }."
    if not _among(table_at(study, "effect"), *MEASURES) and not (sizes and "parameter" in grid):
        yield "[grid] needs its own parameter and effect sizes, because [effect] is not calibrated to one."
    if "given" in table_at(study, "effect"):
        yield "[grid] moves one part alone, so would ignore effect.given. Remove one of them."
