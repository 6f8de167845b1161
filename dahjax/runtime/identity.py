"""What a compiled program depends on, as text: the machine, the source and the constants of a call."""

import dataclasses
import enum
import hashlib
import inspect
import os
import platform
import sys
from contextlib import suppress
from functools import cache, partial, reduce
from importlib.util import find_spec
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

_PACKAGE = Path(__file__).parents[1]
_CPU_FIELDS = ("vendor_id", "model", "cpu family", "flags", "Features", "CPU part", "isa")


class ForeignError(Exception):
    """A value that this package's source does not settle, such as a user's function or class."""


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@cache
def _processor() -> str:
    with suppress(OSError), Path("/proc/cpuinfo").open(encoding="ascii", errors="replace") as lines:
        first_core = iter(lines.readline, "\n")
        fields = [
            line for _, line in zip(range(99), first_core, strict=False) if line.startswith(_CPU_FIELDS)
        ]
        if fields:
            return "".join(fields)
    # Where the features cannot be read, no other computer shares this one's programs.
    return repr((platform.node(), platform.processor(), np.show_config("dicts").get("SIMD Extensions")))


def machine(device: jax.Device) -> str:
    """All that decides the machine code for a lowered program."""
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__)
    target = (device.id, device.platform, device.device_kind, device.client.platform_version)
    return digest(versions, target, sys.platform, platform.machine(), _processor(), os.getenv("XLA_FLAGS"))


def source_digest() -> str:
    """This package's source as it is on the disk now, and the versions of what else it traces."""
    files = sorted(_PACKAGE.rglob("*.py"))
    for library, name in (("optax", "__init__.py"), ("scipy", "version.py")):
        spec = find_spec(library)
        files.append(Path(spec.origin if spec and spec.origin else library).with_name(name))
    try:
        content = [path.read_bytes() for path in (Path(__file__), *files)]
    except OSError:  # installed without its source, which therefore matches nothing
        content = [os.urandom(16)]
    return hashlib.sha256(b"\0".join(content)).hexdigest()


def describe(value: object) -> object:
    """Plain data that tell `value` from any other in every process. Raises ForeignError if none can."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes) or isinstance(value, np.generic | np.dtype):
        return kind.__name__, str(value)
    if isinstance(value, PyTreeDef):
        return describe(value.node_data()), describe(value.children())
    if inspect.isclass(value) or inspect.isfunction(value):
        return _name(value)
    if type(value) is partial:
        return describe((partial, value.func, value.args, tuple(value.keywords.items())))
    if isinstance(value, enum.Enum):
        return _name(kind), value.name
    if isinstance(value, tuple | list):
        return _name(kind), [describe(item) for item in value]
    if dataclasses.is_dataclass(value):
        return _name(kind), [describe(getattr(value, field.name)) for field in dataclasses.fields(value)]
    raise ForeignError


def _name(thing: object) -> str:
    """The name under which the package defines a class or function. A closure or a lambda has none."""
    module, name = str(getattr(thing, "__module__", "")), str(getattr(thing, "__qualname__", ""))
    if any(thing is kind for kind in (tuple, list, dict, type(None), partial)):
        return name
    found = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module))
    if module.startswith("dahjax.") and (thing is found or thing is getattr(found, "__wrapped__", None)):
        return f"{module}.{name}"
    raise ForeignError
