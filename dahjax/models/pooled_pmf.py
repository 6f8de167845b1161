"""The pmf of one patient, or of many kinds pooled, put together in NumPy from the pmfs of the parts.

The parts' programs have padded shapes, so another window or number of kinds compiles nothing. Care costs
a whole table for each kind. Kinds with the same care share one, and the latest are kept, since a calibration
asks for them again at each step.
"""

import math
import threading
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from dahjax.distributions.base import Distribution
from dahjax.models.by_extension import ByExtension

Part = TypeVar("Part", bound=Distribution | ByExtension | None)
_CELLS_AT_ONCE = 2**21
_MOST_KEPT, _MOST_BYTES = 32, 2**29


def by_kind(part: Part, kinds: int, dtype: np.dtype) -> Part:
    """`part` with a leading axis of kinds on every parameter."""

    def spread(leaf: np.ndarray, event_axes: int) -> np.ndarray:
        leaf = np.asarray(leaf, dtype)
        event = leaf.shape[-1:] or (1,) if event_axes else ()
        return np.broadcast_to(leaf, (kinds, *event))

    return jax.tree.map(lambda leaf: spread(leaf, getattr(part, "_event_axes", 0)), part)


class Pooled(NamedTuple):
    """A Divide & Conquer model with every part `by_kind`."""

    window: int
    floors: np.ndarray
    survivors: np.ndarray  # each kind's, as a share of all patients
    dead: float
    extension: Distribution
    protocol: Distribution | None
    care: Distribution | ByExtension | None
    dtype: np.dtype

    def pmf(self) -> np.ndarray:
        stays = _stay_pmfs(self.extension, self.protocol, self.floors, self.window) * self.survivors[:, None]
        pmf = stays.sum(0)[::-1] if self.care is None else _home_pmf(stays, self.care, self.floors)
        pmf[0] += self.dead
        return pmf.astype(self.dtype)

    def shifted_pmf(self, part: str, parameter: str, coefficient: float) -> np.ndarray:
        days = getattr(self, part)
        value = days._link(parameter).shift(days._parameters()[parameter], coefficient)
        return self._replace(**{part: days._with_parameter(parameter, value)}).pmf()


def _stay_pmfs(
    extension: Distribution, protocol: Distribution | None, floors: np.ndarray, window: int
) -> np.ndarray:
    """(kind, initial stay), from parts by kind and each kind's minimum stay."""
    beyond = extension._pmfs(window - floors, window + 1)
    stays = np.zeros(beyond.shape)
    for floor in (distinct := set(floors.tolist())):
        rows = floors == floor if len(distinct) > 1 else slice(None)
        stays[rows, floor:] = beyond[rows, : window + 1 - floor]
    if protocol is not None:
        stays[np.arange(len(stays)), floors] = 0
        stays += beyond[:, :1] * protocol._pmfs(floors, window + 1)
    return stays


class _Care(NamedTuple):
    order: np.ndarray  # the kinds, with those that have the same care together
    starts: np.ndarray  # where each distinct care starts in that order
    # For each block of distinct cares and each initial stay: (care, days at home).
    blocks: Iterable[list[np.ndarray]]
    size: int  # in bytes


_kept: dict[Hashable, _Care] = {}
_lock = threading.Lock()


def _home_pmf(stays: np.ndarray, care: Distribution | ByExtension, floors: np.ndarray) -> np.ndarray:
    """Days at home, from the mass by (kind, initial stay) and the care by kind."""
    found, home = _care(care, floors, stays.shape[1] - 1), np.zeros(stays.shape[1])
    mass = np.add.reduceat(stays[found.order], found.starts).T.copy()
    for tables in found.blocks:
        block, mass = mass[:, : len(tables[0])], mass[:, len(tables[0]) :]
        for of_stay, table in zip(block, tables, strict=True):
            home[: table.shape[1]] += of_stay @ table
    return home


def _care(care: Distribution | ByExtension, floors: np.ndarray, window: int) -> _Care:
    leaves, structure = jax.tree.flatten(care)
    columns = np.column_stack([*leaves, floors] if isinstance(care, ByExtension) else leaves)
    key = (structure, window, leaves[0].dtype, *(leaf.shape for leaf in leaves), columns.tobytes())
    with _lock:
        if key in _kept:
            return _kept.setdefault(key, _kept.pop(key))
    order = np.lexsort(columns.T)
    starts = np.flatnonzero(np.append(True, np.diff(columns[order], axis=0).any(1)))
    size = starts.size * math.comb(window + 2, 2) * leaves[0].itemsize
    found = _Care(order, starts, _home_tables(care, floors, order[starts], window), size)
    if size <= _MOST_BYTES:
        found = found._replace(blocks=list(found.blocks))
        with _lock:
            _kept[key] = found
            while len(_kept) > _MOST_KEPT or sum(each.size for each in _kept.values()) > _MOST_BYTES:
                del _kept[next(iter(_kept))]
    return found


def _home_tables(
    care: Distribution | ByExtension, floors: np.ndarray, kinds: np.ndarray, window: int
) -> Iterator[list[np.ndarray]]:
    size = window + 1
    for block in np.array_split(kinds, min(math.ceil(kinds.size * size**2 / _CELLS_AT_ONCE), kinds.size)):
        stay, kind = np.repeat(np.arange(size), block.size), np.tile(block, size)
        tables = _after(care, kind, stay - floors[kind])._pmfs(window - stay, size)
        yield [table[:, window - days :: -1].copy() for days, table in enumerate(np.split(tables, size))]


def _after(care: Distribution | ByExtension, kind: np.ndarray, extension: np.ndarray) -> Distribution:
    if not isinstance(care, ByExtension):
        return jax.tree.map(lambda leaf: leaf[kind], care)
    return jax.tree.map(lambda leaf: leaf[kind, extension.clip(0, leaf.shape[1] - 1)], care.distribution)
