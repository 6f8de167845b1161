"""The treated arm: an effect calibrated to a target, or stated as coefficients."""

from dataclasses import dataclass

import numpy as np
from jax import Array

import dahjax as dj
from dahjax.distributions.links import Link
from dahjax.effects.effect import Effect
from dahjax.models.base import Model
from dahjax.report.content import Content, Drawing, attributes
from dahjax.study.file import schema
from dahjax.study.file.section_faults import StudyError, section
from dahjax.study.steps.control_arm import ControlArm, described, pmf_of


@dataclass(frozen=True, eq=False)
class Arms(Content):
    control: Model
    treated: Model
    coefficients: dict[str, float]
    calibrated: Effect | None


def location_of(model: Model) -> str:
    """The parameter that an effect moves unless the study names another."""
    return next(name for name in ("extension.mu", "away.mu", "home.mu") if name in model.parameters)


def _link_of(model: Model, parameter: str) -> str:
    """The name of the scale on which `shift` adds a coefficient to `parameter`."""
    names = []

    def note(link: Link, value: Array) -> Array:
        names.append(link.name)
        return value

    model._changed(parameter, note)
    return names[0]


def stated_effect(study: schema.Study) -> schema.Effect:
    """A non-inferiority trial assumes no effect unless it states one."""
    if study.effect is None and study.trial.margin is None:
        fault = "[effect] is missing. Add it, with the effect to detect, such as mean_difference = 2."
        raise StudyError(fault, [("effect", fault)])
    return study.effect or schema.Effect(coefficients={})


@section("effect")
def trial_arms(stated: schema.Effect, arm: ControlArm) -> Arms:
    control, coefficients, effect = arm.model, stated.coefficients, None
    figures: dict[str, Drawing] = {}
    if coefficients is None:
        effect = dj.calibrate(
            control, stated.parameter or location_of(control), **stated.given(*schema.MEASURES)
        )
        coefficients = {effect.parameter: effect.coefficient}
        figures["calibration"] = lambda: dj.plot_calibration(effect)
    treated, control_pmf = control.shift(coefficients), pmf_of(control)
    before, after = arm.values["control"], described(treated)
    faces = {
        **(attributes(effect, "parameter", "measure", "target", "lower", "upper") if effect else {}),
        "coefficients": coefficients,
        "links": {name: _link_of(control, name) for name in coefficients},
        "median_difference": after["median"] - before["median"],
        "mean_difference": after["mean"] - before["mean"],
        "win_probability": pmf_of(treated) @ (np.cumsum(control_pmf) - control_pmf / 2),
    }
    values = {"treated": after, "effect": faces}
    return Arms(control, treated, coefficients, effect, values=values, figures=figures)
