"""dahjax inside your own JAX code: `grad` of a model, `vmap` of sampling and calibration, and optax."""

from pathlib import Path

import jax
import jax.numpy as jnp
import optax

import dahjax as dj

jax.config.update("jax_enable_x64", True)

# Any optax optimiser can fit, and must pass the same test of convergence as the default.
pilot = dj.read_pilot(Path(__file__).with_name("simulated_pilot.csv"))
fit = dj.fit(pilot, window=90, min_stay=4, extension=dj.Part("NBI"), care=None, optimiser=optax.lbfgs())
control = fit.model()

# A model is a pytree, so its gradient is a model of slopes.
slopes = jax.grad(lambda model: model.mean())(control)
print(f"Each point of mortality costs {-slopes.p_death / 100:.2f} days at home.")


# Calibration is a pure function: the shorter stay that gives a day more, at each of several mortalities.
def coefficient(p_death):
    return dj.coefficient_for(control.replace({"p_death": p_death}), "extension.mu", mean_difference=1.0)


ratios = jnp.exp(jax.jit(jax.vmap(coefficient))(jnp.array([0.0, 0.1, 0.2])))
print(f"With 0%, 10% and 20% dying, a day more takes stay ratios of {ratios.round(2)}.")


# Sampling takes a key, here for 50,000 patients who each have their own frailty.
def patient(key):
    frailty_key, outcome_key = jax.random.split(key)
    return control.shift({"extension.mu": 0.3 * jax.random.normal(frailty_key)}).sample(outcome_key)


patients = jax.jit(jax.vmap(patient))(jax.random.split(jax.random.key(0), 50_000))
print(f"Frailty takes the mean from {control.mean():.1f} to {patients.dah.mean():.1f} days.")
