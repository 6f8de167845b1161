"""There is no GPU to run on, so the programs are only lowered for one."""

import jax
import numpy as np
import pytest

import dahjax as dj
from dahjax.effects.solver import solve
from dahjax.models.batching import in_float64
from dahjax.trials import simulation
from tests.scenario import CONTROL, TREATED


def assert_lowers_for_cuda(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    module = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in module
    assert "callback" not in module


@pytest.mark.parametrize(
    "options",
    [
        {"n": 100},
        {"n": 1_000_000, "interim": dj.GroupSequential(futility=0), "test": "proportional_odds"},
        {"n": 100, "interim": dj.Reestimation(max_n=200), "test": "welch"},
        {"n": 100, "test": "parts"},
    ],
)
def test_the_engine_lowers(x64, monkeypatch, options):
    lowered = []

    def lower(work, run, checkpoint):
        arguments = work.jobs[0], np.uint32(0), np.uint32(9)
        lowered.append(assert_lowers_for_cuda(lambda *inputs: work.block(work.program, *inputs), *arguments))
        return np.ones((len(work.jobs), *work.tally_shape), int)

    monkeypatch.setattr(simulation, "tallies_of", lower)
    dj.power(CONTROL, TREATED, **options)
    assert len(lowered) == 1


def test_samplers_and_calibration_lower(x64):
    assert_lowers_for_cuda(lambda model, key: model.sample(key, (10,)), CONTROL, jax.random.PRNGKey(0))
    assert_lowers_for_cuda(
        lambda model: solve(model, "extension.mu", "median_difference", np.ones(2)), in_float64(CONTROL)
    )
