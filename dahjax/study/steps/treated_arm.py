"""The treated arm: an effect calibrated to a target, or stated as coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import dahjax as dj
from dahjax.distributions.links import Link
from dahjax.effects.effect import Effect
from dahjax.errors import InputError
from dahjax.models.base import Model
from dahjax.report.content import Content
from dahjax.study.file import schema
from dahjax.study.file.section_faults import section
from dahjax.study.steps.control_arm import described, pmf_of


@dataclass(frozen=True)
class Arms:
    control: Model
    treated: Model
    coefficients: dict[str, float]
    calibrated: Effect | None = None


def location_of(model: Model) -> str:
    """The parameter that an effect moves unless the study names another."""
    return next(name for name in ("extension.mu", "away.mu", "home.mu") if name in model.parameters)


def _link_of(model: Model, parameter: str) -> str:
    """The name of the scale on which `shift` adds a coefficient to `parameter`."""
    names = []

    def note(link: Link, value: Any) -> Any:
        names.append(link.name)
        return value

    model._changed(parameter, note)
    return names[0]


def stated_effect(study: schema.Study) -> schema.Effect:
    """A non-inferiority trial assumes no effect unless it states one."""
    if study.effect is None and study.trial.margin is None:
        raise InputError(
            "[effect] is missing. Add it, with the effect to detect, such as median_difference = 2."
        )
    return study.effect or schema.Effect(coefficients={})


@section("effect")
def trial_arms(stated: schema.Effect, control: Model, content: Content) -> Arms:
    if stated.coefficients is not None:
        arms = Arms(control, control.shift(stated.coefficients), stated.coefficients)
        calibration = {}
    else:
        parameter = stated.parameter or location_of(control)
        effect = dj.calibrate(control, parameter, **stated.given(*schema.MEASURES))
        arms = Arms(control, effect.treated, {parameter: effect.coefficient}, effect)
        calibration = {
            name: getattr(effect, name) for name in ("parameter", "measure", "target", "lower", "upper")
        }
        content.draw("calibration", lambda: dj.plot_calibration(effect))
    before, after = content.values["control"], described(arms.treated)
    control_pmf = pmf_of(control)
    content.values["treated"] = after
    content.values["effect"] = calibration | {
        "coefficients": arms.coefficients,
        "links": {name: _link_of(control, name) for name in arms.coefficients},
        "median_difference": after["median"] - before["median"],
        "mean_difference": after["mean"] - before["mean"],
        "win_probability": pmf_of(arms.treated) @ (np.cumsum(control_pmf) - control_pmf / 2),
    }
    return arms
