import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import dahjax as dj
from dahjax.distributions.links import IDENTITY
from dahjax.models.base import Model
from tests.scenario import CONTROL, EXPECTED

POISSON = dj.DivideAndConquer(window=60, min_stay=4, p_death=0.1, extension=dj.Poisson(mu=6.0))


def pmf(model):
    with jax.enable_x64():
        return np.asarray(model.pmf())


def median(model):
    return np.argmax(pmf(model).cumsum() >= 0.5)


def test_band_matches_the_reference():
    effect = dj.calibrate(CONTROL, "extension.mu", median_difference=2)
    assert [effect.lower, effect.upper] == pytest.approx(EXPECTED["band"], abs=1e-7)
    assert effect.coefficient == pytest.approx(EXPECTED["coefficient"], abs=1e-7)
    np.testing.assert_allclose(pmf(effect.treated), EXPECTED["treated_pmf"], atol=1e-7)
    assert "-0.8918" in repr(effect)
    curve = effect.curve()
    assert curve.coefficient.between(effect.lower, effect.upper).equals(curve.value == 2)


@pytest.mark.parametrize(
    ("parameter", "target"), [("extension.sigma", 2), ("care.p_zero", -1), ("p_death", -3)]
)
def test_edges_are_where_the_median_steps(parameter, target):
    effect = dj.calibrate(CONTROL, parameter, median_difference=target)
    near = [effect.lower - 1e-6, effect.lower + 1e-6, effect.upper - 1e-6, effect.upper + 1e-6]
    inside = [median(CONTROL.shift({parameter: c})) - median(CONTROL) == target for c in near]
    assert inside == [False, True, True, False]


def test_mean_differences_in_a_batch_have_their_closed_form():
    effects = dj.calibrate(POISSON, "extension.mu", mean_difference=[-2, 0, 0.5, 3])
    expected = [math.log(1 - target / 0.9 / 6) for target in (-2, 0, 0.5, 3)]
    assert [effect.coefficient for effect in effects] == pytest.approx(expected, abs=1e-8)
    assert all(effect.lower == effect.upper for effect in effects)


def test_win_probability_agrees_with_all_pairs():
    def excess(coefficient):
        stays = [stats.poisson.pmf(np.arange(56), 6 * math.exp(c)) for c in (0, coefficient)]
        pairs = np.outer(*(np.append(0.9 * stay, 0.1) for stay in stays))
        return np.tril(pairs, -1).sum() + np.trace(pairs) / 2 - 0.6

    effect = dj.calibrate(POISSON, "extension.mu", win_probability=0.6)
    assert effect.coefficient == pytest.approx(optimize.brentq(excess, -2, 0), abs=1e-8)


def test_no_median_difference_is_no_effect():
    none, one = dj.calibrate(CONTROL, "extension.mu", median_difference=[0, 1])
    assert none.coefficient == 0
    assert none.lower == pytest.approx(one.upper, abs=1e-8)
    assert none.upper > 0


class Valley(Model):
    """One day at home with a chance that falls on both sides of 0, a little faster on the positive one."""

    x: Any
    window = 1

    @property
    def parameters(self):
        return {"x": self.x}

    def _changed(self, name, change):
        return self._with(x=change(IDENTITY, self.x))

    def _pmf(self):
        home = jnp.exp(-jnp.maximum(1.1 * self.x, -self.x))
        return jnp.stack([1 - home, home])


def test_of_two_solutions_the_nearer_to_no_effect_is_taken():
    coefficients = np.linspace(0.1, 3, 30)
    effects = dj.calibrate(Valley(x=0.0), "x", mean_difference=np.expm1(-1.1 * coefficients))
    assert [effect.coefficient for effect in effects] == pytest.approx(coefficients, abs=1e-8)


def test_a_mixture_and_a_comparator_calibrate():
    mixture = dj.Mixture(POISSON.replace({"extension.mu": np.array([2.0, 9.0])}), [0.3, 0.7])
    flipped = dj.Flipped(window=60, p_death=0.1, away=dj.NegativeBinomial(mu=9.0, sigma=0.5))
    for model, parameter in [(mixture, "extension.mu"), (flipped, "away.mu")]:
        treated = dj.calibrate(model, parameter, mean_difference=1).treated
        assert (pmf(treated) - pmf(model)) @ np.arange(61) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"median_difference": 40}, "reaches from -82 to 4 days.*1 to 3"),
        ({"median_difference": 1.5}, "jumps over.*1 to 3"),
        ({"median_difference": 4}, "no midpoint"),
        ({"mean_difference": 30}, r"reaches from -\d+\.\d+ to 6\."),
        ({"win_probability": 1.2}, "win_probability is 1.2"),
        ({"median_difference": float("nan")}, "median_difference is nan"),
        ({"median_difference": []}, "0 values"),
        ({}, "stated 0 times"),
        ({"median_difference": 1, "mean_difference": 1}, "stated 2 times"),
    ],
)
def test_a_target_that_cannot_be_met_names_those_that_can(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.calibrate(CONTROL, "extension.mu", **arguments)


def test_a_whole_day_without_mass_is_jumped_over():
    model = dj.Flipped(window=5, p_death=0.0, away=dj.Categorical(np.array([0.3, 0, 0.4, 0.3])))
    with pytest.raises(dj.InputError, match="jumps over"):
        dj.calibrate(model, "away.probabilities", median_difference=1)


def test_a_parameter_must_exist_and_be_able_to_move():
    with pytest.raises(dj.InputError, match=r"Did you mean 'extension\.mu'"):
        dj.calibrate(CONTROL, "extention.mu", median_difference=2)
    with pytest.raises(dj.InputError, match="does not move"):
        dj.calibrate(POISSON.replace({"p_death": 0.0}), "p_death", mean_difference=1)
    with pytest.raises(dj.InputError, match="many arms"):
        dj.calibrate(POISSON.replace({"p_death": [0.1, 0.2]}), "extension.mu", mean_difference=1)
