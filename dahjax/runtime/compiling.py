"""Keeping compile time down, since it is most of what a fit costs."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, marked as XLA marks its own small loops, so that it becomes one piece of machine code.

    Otherwise XLA compiles and dispatches each fusion apart, which is most of the cost of a recurrence on a
    few numbers. The marks are hints and change no result. `function` must call no library, such as LAPACK.
    """

    def marked(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.jit(function)(*arguments))
        return jax.tree.unflatten(
            structure, set_xla_metadata(leaves, xla_cpu_small_call="true", inlineable="false")
        )

    return marked


def compile_quickly(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile with XLA's older CPU code generator, which is a third quicker here, where XLA still has it."""
    try:
        return lowered.compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        return lowered.compile()


def default_device() -> Any:
    """The device, or the platform's name, that this thread has chosen. None if it has not."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def runs_on_cpu() -> bool:
    device = default_device() or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"
