"""Optax optimisers in place of Newton's method, and the device that a fit runs on."""

from types import SimpleNamespace

import jax
import optax
import pandas as pd
import pytest

import dahjax as dj
from dahjax.fitting.optimiser import compiled_newton


def fitted(pilot, mu="sex", **options):
    return dj.fit_comparator(pilot, "zero_adjusted_beta_binomial", window=90, min_stay=4, mu=mu, **options)


def test_lbfgs_reaches_newtons_estimates_and_errors(pilot):
    newton, other = (fitted(pilot, optimiser=each).coefficients for each in (None, optax.lbfgs()))
    pd.testing.assert_frame_equal(other, newton, atol=1e-4, rtol=1e-3)


def test_an_optimiser_that_stops_short_gives_no_result(pilot):
    fit = fitted(pilot.head(20), optimiser=optax.sgd(1e-9))
    assert fit.parts["home"].status == "iteration limit"
    with pytest.raises(dj.FitError, match="did not converge"):
        fit.model()


def test_what_no_optimiser_can_do_is_refused(pilot):
    with pytest.raises(dj.InputError, match=r"such as optax\.lbfgs\(\)"):
        fitted(pilot, optimiser=optax.adam)
    with pytest.raises(dj.InputError, match="cannot fit random effects"):
        fitted(pilot, "(1 | country)", optimiser=optax.lbfgs())


def test_a_small_fit_leaves_an_accelerator_for_the_cpu(monkeypatch):
    monkeypatch.setattr(compiled_newton, "default_device", lambda: SimpleNamespace(platform="gpu"))
    with compiled_newton.in_float64_for(rows=1024):
        assert jax.config.jax_default_device.platform == "cpu"
