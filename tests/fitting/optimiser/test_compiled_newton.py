"""The optimiser and the compiled program."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from dahjax.fitting.optimiser.compiled_newton import fit_batch
from dahjax.fitting.optimiser.newton import STATUSES, minimise
from dahjax.fitting.parts.cohort import Cohort
from dahjax.fitting.parts.part_choice import Part, formulas_of
from dahjax.fitting.parts.part_fit import designs_of, pose


def minimum(loss, start):
    def derivatives(point):
        return *jax.value_and_grad(loss)(point), jax.hessian(loss)(point)

    return jax.jit(partial(minimise, derivatives))(jnp.array(start))


def test_newton_finds_rosenbrocks_minimum_and_hessian(x64):
    result = minimum(lambda p: 100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2, [-1.2, 1.0])
    assert STATUSES[result.status] == "converged"
    np.testing.assert_allclose(result.hessian, optimize.rosen_hess(np.ones(2)), rtol=1e-3)


@pytest.mark.parametrize(
    ("loss", "status"),
    [
        (lambda p: p[0] ** 2 - p[1] ** 2, "iteration limit"),
        (lambda p: p.sum(), "iteration limit"),
        (lambda p: jnp.log(p.sum() - 1), "not finite"),
        (lambda p: jnp.abs(p - 0.1).sum() + jnp.where(p[0] > 0, 9, 0), "stalled"),
    ],
    ids=["saddle", "unbounded", "undefined", "cliff"],
)
def test_newton_claims_no_minimum_that_is_none(loss, status, x64):
    assert STATUSES[minimum(loss, [0.0, 0.0]).status] == status


def program_of(pilot, name, part):
    cohort = Cohort.checked(pilot, 90, 4)
    outcome = cohort.outcome(name)
    response = cohort.response(outcome, part.family)
    problem = pose(outcome, response, designs_of(outcome, formulas_of(part, response)))
    weights, start = np.zeros((1, *problem._data.y.shape)), np.zeros((1, problem._data.owner.shape[1]))
    weights.flat[: len(problem.y)] = problem.weights
    return problem, (response.kernel, False, problem._data, weights, start, np.int32(1))


@pytest.mark.parametrize(("name", "code"), [("extension", "ZIPIG"), ("care", "ZABB")])
def test_the_whole_loop_lowers_for_cuda_with_no_host_callback(name, code, pilot, x64):
    module = jax.export.export(fit_batch.jitted, platforms=["cuda"])(
        *program_of(pilot, name, Part(code))[1]
    ).mlir_module()
    assert "stablehlo.while" in module
    assert set(re.findall(r"custom_call @(\w+)", module)) == {"cusolver_syevd_ffi"}


def test_the_form_for_accelerators_gives_the_same_fit(pilot, x64):
    problem, arguments = program_of(pilot, "extension", Part("ZIPIG", mu="sex"))
    assert -fit_batch(*arguments).value[0] == pytest.approx(problem.solve().log_likelihood, abs=1e-6)
