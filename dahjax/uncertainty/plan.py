"""The planned trial that an assessment starts from: its effects, its fixed covariates and its size."""

from collections.abc import Mapping, Sequence

import numpy as np

from dahjax.effects.effect import Effect, effect_of_coefficients
from dahjax.errors import InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.models.base import Model
from dahjax.trials.design.categories import checked_categories
from dahjax.trials.sample_size import SampleSize

ANOTHER_ARM = (
    "The effect was calibrated on another control arm than this fit's. Give the same fit, with fixed= for "
    "the covariates that were set and strata= for the strata."
)


def arm_of(fit: Fit, fixed: Mapping[str, object], by: str | None) -> Model:
    return fit.model(**fixed) if by is None else fit.strata(by, **fixed)


def is_same_arm(first: Model, second: Model, tolerance: float = 1e-6) -> bool:
    if first is second:
        return True
    ours, theirs = (checked_categories("control", arm, "dah") for arm in (first, second))
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=tolerance)


def named_effects(given: object, control: Model | None = None) -> dict[str, Effect]:
    """One for each treated arm, by the arm's name. With a `control`, coefficients are an effect on it."""
    if isinstance(given, Mapping) and all(isinstance(each, Effect | Mapping) for each in given.values()):
        named = {str(name): each for name, each in given.items()}
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        named = {str(number): each for number, each in enumerate(listed, 1)}
    for name, each in named.items():
        if control is not None and isinstance(each, Mapping) and each:
            named[name] = effect_of_coefficients(control, each)
    if not named or not all(isinstance(effect, Effect) for effect in named.values()):
        coefficients = "" if control is None else "or coefficients such as {'extension.mu': -0.5}, "
        raise InputError(
            f"effect must be a result of calibrate or state_effect, {coefficients}or a list of these with "
            "one for each treated arm."
        )
    return named


def treated_of(names: Sequence[str], arms: Sequence[Model]) -> Model | dict[str, Model]:
    return arms[0] if len(arms) == 1 else dict(zip(names, arms, strict=True))


def checked_fixed(fixed: object) -> Mapping[str, object]:
    if not isinstance(fixed, Mapping | None):
        raise InputError(f"fixed is {fixed!r}. Give values by covariate, as in {{'treatment': 0}}.")
    return fixed or {}


def checked_size(size: object, power: float | None) -> SampleSize | None:
    if not isinstance(size, SampleSize | None):
        raise InputError(f"size is {size!r}. Give the result of sample_size, or a number of patients as n.")
    if size is not None and power not in (None, size.target):
        raise InputError(f"power is {power!r}, but size is for {size.target:g}. Leave one of them out.")
    return size
