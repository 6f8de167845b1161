"""The treated arms: each has an effect that is stated, calibrated to a target, or just detectable."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

import dahjax as dj
from dahjax.distributions.links import Link, Numbers
from dahjax.effects.changes import PARTS
from dahjax.effects.effect import Effect, effect_of_coefficients
from dahjax.effects.kinds import has_parts
from dahjax.models.base import Model
from dahjax.report.content import Content, Drawing, about, attributes
from dahjax.report.phrases import Values
from dahjax.study.file import schema
from dahjax.study.file.section_faults import StudyError, section
from dahjax.study.steps.control_arm import ControlArm, described

_ONLY = "treated"


@dataclass(frozen=True, eq=False)
class Arms(Content):
    """`effects` and `treatments` are by the treatment's name. That of [effect] is "treated"."""

    control: Model
    effects: Mapping[str, Effect]
    treatments: Mapping[str, Model]

    @property
    def treated(self) -> Model | Mapping[str, Model]:
        """As `power` takes it."""
        return self.treatments[_ONLY] if list(self.treatments) == [_ONLY] else self.treatments

    @property
    def calibrated(self) -> Effect | None:
        """The only treatment's effect, if it has a target."""
        first, *others = self.effects.values()
        return first if first.calibrated and not others else None

    @property
    def labelled(self) -> dict[str, Model]:
        arms = {"Treated arm" if name == _ONLY else name: arm for name, arm in self.treatments.items()}
        return {"Control arm": self.control, **arms}


def location_of(model: Model) -> str:
    """The parameter that an effect moves unless the study names another."""
    locations = (name for name in ("extension.mu", "away.mu", "home.mu") if name in model.parameters)
    return next(locations, None) or ("stay" if has_parts(model) else "odds")


def _link_of(model: Model, parameter: str) -> str:
    """The name of the scale on which `shift` adds a coefficient to `parameter`."""
    names = []

    def note(link: Link, value: Numbers) -> Numbers:
        names.append(link.name)
        return value

    model._changed(parameter, note)
    return names[0]


def stated_effects(study: schema.Study) -> dict[str, schema.Effect]:
    """By treatment. A non-inferiority trial assumes no effect unless it states one."""
    if study.treatments is None and study.effect is None and study.trial.margin is None:
        fault = "[effect] is missing. Add it, with the effect to detect, such as mean_difference = 2."
        raise StudyError(fault, [("effect", fault)])
    return study.treatments or {_ONLY: study.effect or schema.Effect(coefficients={})}


def trial_arms(stated: Mapping[str, schema.Effect], arm: ControlArm, trial: schema.Trial | None) -> Arms:
    """`trial` is needed for a detectable effect only."""
    control, effects, treatments, values = arm.model, dict[str, Effect](), dict[str, Model](), {}
    for name, each in stated.items():
        with section("effect" if name == _ONLY else f"treatments.{name}"):
            effects[name] = effect = _effect(each, control, trial)
            treatments[name] = (
                effect.treated if each.coefficients is None else control.shift(each.coefficients)
            )
            values[name] = _values(each, effect)
    if len(effects) > 1:
        faces = pd.concat({name: _faces(effect) for name, effect in effects.items()}, names=["treatment"])
        found = {"treatments": {name: values[name] | {"arm": described(treatments[name])} for name in values}}
        remarks = [each for name, effect in effects.items() for each in about(name, effect.warnings)]
        return Arms(
            control,
            effects,
            treatments,
            values=found,
            tables={"effect": faces.reset_index(0)},
            remarks=remarks,
        )
    figures: dict[str, Drawing] = (
        {"calibration": lambda: dj.plot_calibration(effect)} if effect.calibrated else {}
    )
    found = {"treated": described(treatments[name]), "effect": values[name]}
    tables = {"effect": _faces(effect)}
    return Arms(
        control, effects, treatments, values=found, tables=tables, figures=figures, remarks=effect.warnings
    )


def _effect(stated: schema.Effect, control: Model, trial: schema.Trial | None) -> Effect:
    if stated.coefficients is not None:
        return effect_of_coefficients(control, stated.coefficients)
    if statement := stated.given(*schema.STATEMENTS):
        return dj.state_effect(control, **statement)
    given = stated.beside.given() if stated.beside else None
    parameter = stated.parameter or location_of(control)
    if not stated.detectable:
        return dj.calibrate(control, parameter, given=given, **stated.given(*schema.MEASURES))
    assert trial is not None
    assert trial.planned_n is not None
    keywords = trial.keywords() | trial.given("power", "trials", "seed")
    return dj.detectable_effect(control, parameter, n=trial.planned_n, given=given, **keywords)


def _faces(effect: Effect) -> pd.DataFrame:
    return (effect.faces.round(12) + 0).rename_axis("face").reset_index()


def _values(stated: schema.Effect, effect: Effect) -> Values:
    coefficients = effect._coefficients if stated.coefficients is None else stated.coefficients
    faces = effect.faces
    return {
        **(
            attributes(effect, "parameter", "measure", "target", "lower", "upper")
            if effect.calibrated
            else {}
        ),
        "stated": stated.given(*schema.STATEMENTS),
        "detectable": bool(stated.detectable),
        "coefficients": coefficients,
        "links": {name: _link_of(effect.control, name) for name in coefficients if name not in PARTS},
        "in_clinical_words": _clinical(effect, coefficients),
        **{
            name: round(faces["effect"][name], 12) + 0
            for name in (*schema.MEASURES, "odds_ratio")
            if name in faces.index
        },
        "by_arm": {name: list(row) for name, row in faces[["control", "treated"]].dropna().iterrows()},
    }


def _clinical(effect: Effect, coefficients: Mapping[str, float]) -> str:
    """The description of the changes that are no coefficient on a model's parameter."""
    changes = effect.description.split(", and ") if any(coefficients.values()) else []
    return ", and ".join(change for change in changes if not change.startswith("a coefficient"))
