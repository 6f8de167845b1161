"""`cached_jit`, which takes the place of `jax.jit`: compiling is most of what an answer costs.

A program is looked for in this process, then in the cache by its call, which spares the tracing too, and
then in the cache by its lowered text. Only the last serves a call that holds a user's function or class,
whose meaning can change while its name does not.
"""

import inspect
import pickle
import re
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial, update_wrapper
from operator import itemgetter
from typing import Generic, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import find_top_trace
from jax.tree_util import PyTreeDef

from dahjax.runtime.cache import Cache, open_cache
from dahjax.runtime.identity import ForeignError, describe, digest, machine, source_digest

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
XlaOptions = Mapping[str, str | int]

# XLA's older CPU code generator compiles a third quicker, and suits programs that are soon done.
QUICK_TO_COMPILE: XlaOptions = {"xla_cpu_use_fusion_emitters": False}
# Unoptimised code compiles in a fifth of the time, and runs at most four times as long.
_UNOPTIMISED: XlaOptions = {**QUICK_TO_COMPILE, "xla_backend_optimization_level": 0}
_MOST_PROGRAMS = 256
_ARRAYS = (jax.Array, np.ndarray, np.generic, int, float)
_SOURCE = source_digest()
_NO_EFFECT = re.compile("cache|_log|traceback|dump|pallas|mosaic|pprint|default_device|preemption")
_SETTINGS = sorted(name for name in jax.config.values if not _NO_EFFECT.search(name))
_settings = itemgetter(*_SETTINGS)
_tracing = threading.RLock()
_debugging = itemgetter("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


class _Call(NamedTuple):
    """All of a call but the values of its arrays."""

    constants: tuple[tuple[str, Hashable], ...]
    structure: PyTreeDef
    types: tuple[object, ...]
    settings: tuple[Hashable, ...]
    device: jax.Device
    committed: bool


@dataclass
class _Slot:
    """A second thread that needs the same program waits for it and does not compile its own."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    program: tuple[jax.stages.Compiled, PyTreeDef] | None = None


class CachedJit(Generic[Arguments, Result]):
    """A function compiled for each kind of call. Under `jit`, `vmap` or `grad` it is plain `jax.jit`."""

    def __init__(self, function: Callable[Arguments, Result], static: Sequence[str], options: XlaOptions):
        update_wrapper(self, function)
        self._function, self._static, self._options = function, static, options
        self._signature = inspect.signature(function)
        self._slots: dict[_Call, _Slot] = {}
        self._lock = threading.Lock()
        self.jitted = jax.jit(function, static_argnames=static)
        self.lower = self.jitted.lower

    def __call__(self, *args: object, **kwargs: object) -> Result:
        args, kwargs = tuple(map(_fresh, args)), {name: _fresh(value) for name, value in kwargs.items()}
        call, leaves = self._call(args, kwargs)
        if call is None:
            return self.jitted(*args, **kwargs)
        executable, results = self._program(call, leaves)
        return results.unflatten(executable(*leaves))

    @cached_property
    def unoptimised(self) -> "CachedJit[Arguments, Result]":
        """The same function, for calls that take about a millisecond, so that compiling is all their cost."""
        return CachedJit(self._function, self._static, _UNOPTIMISED)

    def prepare(self, *args: object, **kwargs: object) -> None:
        """Have the program for this call ready, without running it."""
        call, leaves = self._call(args, kwargs)
        if call is not None:
            self._program(call, leaves)

    def _cache_size(self) -> int:
        """How many programs this process holds, under the name that `jax.jit` has for it."""
        return len(self._slots)

    def _call(
        self, args: Sequence[object], kwargs: Mapping[str, object]
    ) -> tuple[_Call | None, list[object]]:
        config = jax.config.values
        if is_transformed() or any(_debugging(config)):
            return None, []
        bound = self._signature.bind(*args, **kwargs).arguments
        constants = tuple((name, bound.pop(name)) for name in self._static if name in bound)
        leaves, structure = jax.tree.flatten(bound)
        devices = set()
        for leaf in leaves:
            if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, _ARRAYS):
                return None, []
            if isinstance(leaf, jax.Array) and leaf.committed:
                if not isinstance(leaf.sharding, jax.sharding.SingleDeviceSharding):
                    return None, []
                devices |= leaf.devices()
        if len(devices) > 1:
            return None, []
        device, types = next(iter(devices), None) or default_device(), tuple(map(jax.typeof, leaves))
        return _Call(constants, structure, types, _settings(config), device, bool(devices)), list(
            map(_fresh, leaves)
        )

    def _program(self, call: _Call, leaves: list[object]) -> tuple[jax.stages.Compiled, PyTreeDef]:
        with self._lock:
            slot = self._slots[call] = self._slots.pop(call, _Slot())
            if len(self._slots) > _MOST_PROGRAMS:
                del self._slots[next(iter(self._slots))]
        with slot.lock:
            slot.program = slot.program or self._find(call, leaves)
            return slot.program

    def _find(self, call: _Call, leaves: list[object]) -> tuple[jax.stages.Compiled, PyTreeDef]:
        options = dict(self._options) if call.device.platform == "cpu" else {}
        # A user who has given JAX a cache keeps it. What JAX loads from there cannot be serialised again.
        cache = None if jax.config.values["jax_compilation_cache_dir"] else open_cache()
        if cache is None:
            lowered, results = self._lowered(call, leaves)
            return _compile(lowered, options), results
        settings = list(zip(_SETTINGS, call.settings, strict=True))
        context = digest(machine(call.device), options, settings, call.types, call.committed)
        call_name = _call_name(self._function, call, context)
        if call_name and (pointer := cache.read(call_name)):
            name, results = pickle.loads(pointer)
            if executable := _load(cache, name, call.device):
                return executable, results

        lowered, results = self._lowered(call, leaves)
        text = lowered.as_text()
        if "callback" in text:  # it calls Python code that lives in this process only
            return _compile(lowered, options), results
        name = "program-" + digest(context, text, lowered.out_info)
        executable = _load(cache, name, call.device)
        if executable is None:
            executable = _compile(lowered, options)
            with suppress(ValueError, NotImplementedError, pickle.PicklingError, jax.errors.JaxRuntimeError):
                cache.write(name, pickle.dumps(serialize(executable)))
            cache.trim()
        # If the package was edited or upgraded under this process, nobody knows which source was traced.
        if call_name and source_digest() == _SOURCE:
            with suppress(ForeignError):
                describe(results)
                cache.write(call_name, pickle.dumps((name, results)))
        return executable, results

    def _lowered(self, call: _Call, leaves: list[object]) -> tuple[jax.stages.Lowered, PyTreeDef]:
        """The program from leaves to leaves, and the structure of its results."""
        structures = []

        def flat(*leaves: object) -> list[object]:
            results, structure = jax.tree.flatten(
                self.jitted(**dict(call.constants), **call.structure.unflatten(leaves))
            )
            structures.append(structure)
            return results

        flat.__name__ = getattr(self._function, "__name__", "program")
        # With unused arguments dropped, the text would not say which arguments the program takes.
        with _turn_to_trace():
            return jax.jit(flat, keep_unused=True).lower(*leaves), structures[0]


def _fresh(value: object) -> object:
    """JAX remembers the precision that it gave a NumPy array in a trace, even after `enable_x64` changes."""
    return value.view() if isinstance(value, np.ndarray) else value


@contextmanager
def _turn_to_trace() -> Iterator[None]:
    """Tracing holds the interpreter. In turn, one thread compiles while the next one traces.

    It only saves time, so no thread waits for ever.
    """
    held = _tracing.acquire(timeout=5)
    try:
        yield
    finally:
        if held:
            _tracing.release()


def cached_jit(
    *, static: str | Sequence[str] = (), cpu_options: XlaOptions | None = None
) -> Callable[[Callable[Arguments, Result]], CachedJit[Arguments, Result]]:
    """A decorator like `jax.jit`, whose programs outlive the process. `static` names the constant arguments.

    The function must read nothing that can change but its arguments and JAX's settings.
    """
    return partial(
        CachedJit, static=(static,) if isinstance(static, str) else static, options=cpu_options or {}
    )


def _call_name(function: object, call: _Call, context: str) -> str | None:
    try:
        return "call-" + digest(_SOURCE, context, describe((function, call.constants, call.structure)))
    except ForeignError:
        return None


def _compile(lowered: jax.stages.Lowered, options: XlaOptions) -> jax.stages.Compiled:
    """The options only save time, and a later XLA may not know them."""
    if options:
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(dict(options))  # type: ignore[arg-type]
    return lowered.compile()


def _load(cache: Cache, name: str, device: jax.Device) -> jax.stages.Compiled | None:
    if content := cache.read(name):
        with suppress(Exception):  # whatever stops it loading, compiling is the remedy
            if b"lapack_" in content:
                from jaxlib.lapack import prepare_lapack_call

                # JAX finds LAPACK while it lowers, so a program that was not lowered here would crash.
                prepare_lapack_call("syevd_ffi", np.float64)
            code, arguments, results = pickle.loads(content)
            return deserialize_and_load(code, arguments, results, device.client, [device])
    return None


def as_one_kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, marked as XLA marks its own small loops, so that it becomes one piece of machine code.

    Otherwise XLA compiles and dispatches each fusion apart, which is most of the cost of a recurrence on a
    few numbers. The marks are hints and change no result. `function` must call no library, such as LAPACK.
    """

    def marked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten(jax.jit(function)(*args, **kwargs))
        return jax.tree.unflatten(
            structure, set_xla_metadata(leaves, xla_cpu_small_call="true", inlineable="false")
        )

    return marked


def is_transformed() -> bool:
    """Whether this code runs under `jit`, `vmap`, `grad` or a mesh, where arrays may have no values."""
    return type(find_top_trace(())).__name__ != "EvalTrace" or not jax.sharding.get_abstract_mesh().empty


def default_device() -> jax.Device:
    """The device on which this thread's new arrays are put."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def runs_on_cpu() -> bool:
    return default_device().platform == "cpu"
