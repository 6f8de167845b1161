import os
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass

import jax
import jaxlib
import numpy as np
import pytest

import dahjax as dj
from dahjax.distributions.numerics import log_probability, power_of_two
from dahjax.runtime import compiling, identity
from dahjax.runtime.compiling import _call_name, cached_jit

HALVES = np.array([0.5, 0.25], np.float32)


@pytest.fixture
def steps(tmp_path, monkeypatch):
    """Counts the tracing and compiling, with an empty cache."""
    monkeypatch.setenv("DAHJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("DAHJAX_NO_CACHE", raising=False)
    monkeypatch.setattr(compiling, "_call_name", _call_name)
    counts = Counter()

    def count(owner, name, step):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: counts.update([step]) or original(*arguments))

    count(compiling.CachedJit, "_lowered", "traced")
    count(compiling, "_compile", "compiled")
    return counts


def logs(values=HALVES):
    """As a new process would, with nothing in memory."""
    result = cached_jit()(log_probability)(values)
    np.testing.assert_allclose(result, np.log(values), rtol=1e-6)
    return result


def test_a_kept_program_is_neither_traced_nor_compiled(steps):
    settings = jax.config.values
    logs(), logs(HALVES / 2)
    assert steps == {"traced": 1, "compiled": 1}
    assert jax.config.values == settings


def test_other_shapes_constants_and_precision_get_their_own_programs(steps):
    logs(), logs(HALVES[:1])
    assert logs(HALVES.astype(float)).dtype == np.float32
    with jax.enable_x64():
        assert logs(HALVES.astype(float)).dtype == np.float64
    for dtype in map(np.dtype, ["float32", "float16"]):
        assert cached_jit(static="dtype")(power_of_two)(3, dtype).dtype == dtype
    assert steps["compiled"] == 5


def test_other_source_is_traced_again_and_another_machine_compiles_again(steps, monkeypatch):
    logs()
    monkeypatch.setattr(compiling, "_SOURCE", "loaded before the files changed")
    logs(), logs()
    assert steps == {"traced": 3, "compiled": 1}
    monkeypatch.setattr(identity, "_processor", lambda: "no AVX")
    logs()
    for library in (jax, jaxlib, np):
        monkeypatch.setattr(library, "__version__", "9")
        logs()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX2")
    logs()
    assert steps["compiled"] == 6


def test_an_entry_that_others_could_have_written_is_never_loaded(steps, tmp_path, monkeypatch):
    logs()
    monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1, raising=False)
    monkeypatch.setattr(compiling.pickle, "loads", lambda _: pytest.fail("It was read."))
    logs()
    assert steps["compiled"] == 2


@pytest.mark.parametrize("kind", ["call", "program"])
def test_a_damaged_entry_is_replaced(steps, tmp_path, kind):
    logs()
    (entry,) = tmp_path.glob(f"compiled/{kind}-*")
    entry.write_bytes(entry.read_bytes()[::-1])
    logs(), logs()
    assert steps["traced"] == 2


def test_a_users_code_is_always_traced(steps):
    for factor in (2, 3, 3):

        class Scaled(dj.Poisson):
            __module__, __qualname__ = dj.Poisson.__module__, dj.Poisson.__qualname__

            def _log_zero(self, limit, factor=factor):
                return -factor * self.mu

        assert Scaled(1.0).log_prob(0, 50) == pytest.approx(-factor)
    assert steps == {"traced": 3, "compiled": 2}


@dataclass(frozen=True)
class Mine:
    value: int = 1


@pytest.mark.parametrize("value", [Mine(), Mine, logs, lambda: 1, object(), (1, [np.ones(1)])])
def test_only_the_packages_own_values_are_described(value):
    with pytest.raises(identity.ForeignError):
        identity.describe(value)


def test_values_that_compare_equal_are_described_apart():
    values = [1, 1.0, True, "1", np.int32(1), (1,), [1], dj.Poisson, dj.Binomial, None]
    assert len({repr(identity.describe(value)) for value in values}) == len(values)


def test_a_program_that_calls_python_is_not_kept(steps, tmp_path):
    def doubled(values):
        return jax.pure_callback(lambda array: 2 * array, jax.ShapeDtypeStruct((2,), np.float32), values)

    assert cached_jit()(doubled)(HALVES).tolist() == [1, 0.5]
    assert not list(tmp_path.glob("compiled/*"))


def test_transformations_pass_through(steps):
    function = cached_jit()(log_probability)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(function)))(HALVES), [2, 4])
    assert jax.jit(lambda: function(1.0))() == 0
    assert not steps


def test_an_option_that_xla_does_not_know_is_dropped(steps):
    assert cached_jit(cpu_options={"xla_cpu_no_such_option": 1})(lambda value: -value)(1) == -1


FIT = """
import jax, pandas, dahjax as dj
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
pilot = pandas.DataFrame({"died": [1] + [0] * 6, "initial_stay": [0, 0, 1, 1, 2, 3, 5]})
fit = dj.fit(pilot, window=90, extension=dj.Part("PO"))
print(round(float(fit.model().extension.mu), 3), len(events))
"""


def test_a_second_process_fits_with_no_tracing_or_compiling(monkeypatch):
    monkeypatch.delenv("DAHJAX_NO_CACHE", raising=False)
    runs = [subprocess.run([sys.executable, "-c", FIT], capture_output=True, text=True) for _ in range(2)]
    assert (runs[1].stdout.split(), runs[1].stderr) == (["2.0", "0"], "")


def test_one_numpy_array_serves_both_precisions():
    constant, double = np.full(3, 0.1), cached_jit()(lambda values: 2 * values)
    with jax.enable_x64():
        traced = jax.jit(lambda shift: double(constant) + constant + shift)
        assert traced(0.0).dtype == np.float64
    assert double(constant).dtype == np.float32
