"""The tests by name, and the check of a user's choice of test and hypothesis."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dahjax.analysis.deviates import z_from_p_value
from dahjax.analysis.histogram import Histogram, Settings
from dahjax.analysis.joint_parts import parts_z
from dahjax.analysis.mann_whitney import mann_whitney_z, van_elteren_z
from dahjax.analysis.median import median_z
from dahjax.analysis.patient_tests import PatientTest, takes_patients
from dahjax.analysis.proportional_odds import odds_contrast, proportional_odds_z
from dahjax.analysis.unequal_variances import (
    Contrast,
    brunner_munzel_z,
    log_mean_ratio,
    log_win_odds,
    mean_difference,
    mean_ratio_z,
    welch_z,
)
from dahjax.errors import InputError, suggest
from dahjax.limits import MAX_WINDOW, number_between
from dahjax.runtime.compiling import cached_jit

ALTERNATIVES = ("two-sided", "greater", "less")
# Of two histograms, or of one trial's patients.
UserTest = Callable[..., object]


class Test(NamedTuple):
    """A statistic, the histograms that it reads, and the hypotheses that it can test.

    `layout` is "dah" (..., categories), "strata" (..., strata, categories) or "parts" (..., cells).
    A test that is not `directional` gives |z|. `measure` is the scale of its margin, if it has one.
    One that is not `usual` says the same as another unless it has a margin.
    """

    statistic: Callable[[Histogram, Histogram, Settings], jax.Array]
    layout: str = "dah"
    directional: bool = True
    measure: str | None = None
    usual: bool = True


TESTS = {
    "mann_whitney": Test(mann_whitney_z),
    "welch": Test(welch_z, measure="mean_difference"),
    "brunner_munzel": Test(brunner_munzel_z, measure="win_odds"),
    "proportional_odds": Test(proportional_odds_z, measure="odds_ratio"),
    "median": Test(median_z),
    "van_elteren": Test(van_elteren_z, layout="strata"),
    "parts": Test(parts_z, layout="parts", directional=False),
    "mean_ratio": Test(mean_ratio_z, measure="mean_ratio", usual=False),
}
_CONTRASTS = {
    "mean_difference": mean_difference,
    "mean_ratio": log_mean_ratio,
    "win_odds": log_win_odds,
    "odds_ratio": odds_contrast,
}
# A lower ratio is likelier to be a loss, such as 0.1 for 10%, and would silently give far too small a trial.
_LEAST_MEAN_RATIO = 0.5


@dataclass(frozen=True, eq=False)
class _UserStatistic:
    """A user's p-value of one pair of histograms as a batched deviate.

    No two are equal, so each call compiles the function afresh: the variables that it reads may have changed.
    """

    function: UserTest

    def __call__(self, control: Histogram, treated: Histogram, settings: Settings) -> jax.Array:
        counts = jnp.broadcast_arrays(control.counts, treated.counts)
        p_value = jnp.vectorize(self._p_value, signature="(k),(k)->()")(*counts)
        return z_from_p_value(p_value, settings.alternative)

    def _p_value(self, control_counts: jax.Array, treated_counts: jax.Array) -> jax.Array:
        try:
            p_value = self.function(control_counts, treated_counts)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "The test function cannot be compiled by JAX. Write it with jax.numpy, with no NumPy, SciPy "
                f"or Python `if` on the counts. JAX said: {str(error).splitlines()[0]}"
            ) from error
        if (
            not isinstance(p_value, jax.Array | float)
            or jnp.shape(p_value)
            or not jnp.issubdtype(jnp.result_type(p_value), jnp.floating)
        ):
            raise InputError(f"The test function returned {p_value!r}. Return one p-value.")
        return jnp.asarray(p_value, control_counts.dtype)


@dataclass(frozen=True)
class ResolvedTest:
    """A test with its hypothesis: hashable, and called on two histograms for z."""

    name: str
    test: Test
    settings: Settings

    def __call__(self, control: Histogram, treated: Histogram) -> jax.Array:
        return self.test.statistic(control, treated, self.settings)

    @property
    def scale(self) -> str:
        """What `contrast` estimates. A test with no measure of its own is given the win odds."""
        return self.test.measure or "win_odds"

    @property
    def is_ratio(self) -> bool:
        return self.scale != "mean_difference"

    @property
    def null_contrast(self) -> float:
        null = self.settings.null_effect
        return 0.0 if null is None else math.log(null) if self.is_ratio else null

    def contrast(self, control: Histogram, treated: Histogram) -> Contrast:
        """The effect and its variance: in days, or as the log of a ratio."""
        control, treated = map(Histogram, jnp.broadcast_arrays(control.cumulative, treated.cumulative))
        return _CONTRASTS[self.scale](control, treated, self.settings)

    def true_effect(
        self, control_pmf: ArrayLike, treated_pmf: ArrayLike, *, allocation: float = 1.0
    ) -> NDArray[np.float64]:
        """What an endless trial would estimate, on the scale of `settings.null_effect`.

        `allocation` matters only to an odds ratio, and only where the odds are not proportional.
        """
        # Whole patients, so that a probability lost to rounding is an empty category.
        control, treated = (
            Histogram(np.round(np.asarray(pmf, float) * size).cumsum(axis=-1))
            for pmf, size in ((control_pmf, 1e12), (treated_pmf, 1e12 * allocation))
        )
        with jax.enable_x64():
            return np.asarray(_effect(control, treated, self))


@cached_jit(static="resolved")
def _effect(control: Histogram, treated: Histogram, resolved: ResolvedTest) -> jax.Array:
    estimate = resolved.contrast(control, treated).estimate
    return jnp.exp(estimate) if resolved.is_ratio else estimate


def checked_alternative(alternative: object) -> str:
    if not isinstance(alternative, str) or alternative not in ALTERNATIVES:
        raise InputError(f"alternative is {alternative!r}. {suggest(alternative, ALTERNATIVES)}")
    return alternative


def _null_effect(name: str, measure: str | None, alternative: str, margin: object) -> float:
    if measure is None:
        offered = ", ".join(repr(other) for other, test in TESTS.items() if test.measure)
        raise InputError(f"The test {name!r} has no margin. For non-inferiority use one of {offered}.")
    if alternative == "two-sided":
        raise InputError(
            "A margin needs a one-sided test. For non-inferiority give alternative='greater', "
            "usually with alpha=0.025."
        )
    sign = 1 if alternative == "greater" else -1
    if measure == "mean_difference":
        return -sign * number_between("margin (the mean days that treatment may lose)", margin, 0, MAX_WINDOW)
    if measure == "mean_ratio":
        described = "margin (the ratio of means that would be too low: 0.9 for at most 10% fewer days)"
        return math.pow(number_between(described, margin, _LEAST_MEAN_RATIO, 1), sign)
    described = f"margin (the {measure.replace('_', ' ')} that would be too low, such as 0.8)"
    return math.pow(number_between(described, margin, 0, 1), sign)


def resolve_test(
    test: str | UserTest,
    *,
    alternative: str = "two-sided",
    margin: float | None = None,
    death_worst: bool = False,
) -> ResolvedTest:
    """Check a test's name, or a function of two histograms or of one trial's patients, and its options."""
    alternative = checked_alternative(alternative)
    if not isinstance(death_worst, bool | np.bool_):
        raise InputError(f"death_worst is {death_worst!r}. Give True or False.")
    if callable(test):
        name = getattr(test, "__name__", type(test).__name__)
        if takes_patients(test) and death_worst:
            raise InputError(
                f"death_worst does not go with {name}, which ranks its patients itself. Leave it out."
            )
        statistic = PatientTest(test) if takes_patients(test) else _UserStatistic(test)
        chosen = Test(statistic, directional=alternative != "two-sided")
    elif isinstance(test, str) and test in TESTS:
        name, chosen = test, TESTS[test]
    else:
        raise InputError(f"There is no test {test!r}. {suggest(test, TESTS)}")
    if alternative != "two-sided" and not chosen.directional:
        raise InputError(f"The test {name!r} has no direction. Give alternative='two-sided'.")
    null_effect = None if margin is None else _null_effect(name, chosen.measure, alternative, margin)
    return ResolvedTest(name, chosen, Settings(alternative, null_effect, bool(death_worst)))
