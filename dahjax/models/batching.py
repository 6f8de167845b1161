"""Models whose parameters differ by patient: their batch shape, and work done one member at a time."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")

# Numbers in a member's table times members at once: bounds memory at about 32 MB an array.
_CELLS_AT_ONCE = 2**22


def _shapes(tree: object) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Each leaf's shape, split into the axes that count patients and those that belong to one patient."""
    shapes = []
    for node in jax.tree.leaves(tree, is_leaf=lambda node: hasattr(node, "_event_axes")):
        for leaf in jax.tree.leaves(node):
            split = max(np.ndim(leaf) - getattr(node, "_event_axes", 0), 0)
            shapes.append((np.shape(leaf)[:split], np.shape(leaf)[split:]))
    return shapes


def batch_shape(tree: object) -> tuple[int, ...]:
    return np.broadcast_shapes(*(batch for batch, _ in _shapes(tree)))


def take(tree: Tree, index: ArrayLike) -> Tree:
    """The members at `index` of the flattened batch. Parameters that all members share stay unbatched."""
    whole = batch_shape(tree)
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure,
        [
            jnp.broadcast_to(leaf, whole + event).reshape(-1, *event)[index] if batch else leaf
            for leaf, (batch, event) in zip(leaves, _shapes(tree), strict=True)
        ],
    )


def map_members(function: Callable[[Tree], Array], tree: Tree, cells: int) -> Array:
    """`function` of each member of the batch, in chunks. `cells` is the size of its largest array."""
    whole = batch_shape(tree)
    if not whole:
        return function(tree)
    members = math.prod(whole)
    chunks = min(math.ceil(members * cells / _CELLS_AT_ONCE), members)
    # Equal chunks, padded with the last member, compile the function once. They are cut before the loop,
    # which would otherwise broadcast the whole batch for each.
    index = np.minimum(np.arange(chunks * math.ceil(members / chunks)), members - 1).reshape(chunks, -1)
    leaves, structure = jax.tree.flatten(take(tree, index))
    varying = {place: leaves[place] for place, (batch, _) in enumerate(_shapes(tree)) if batch}

    def of_member(own: dict[int, Array]) -> Array:
        return function(jax.tree.unflatten(structure, [own.get(at, leaf) for at, leaf in enumerate(leaves)]))

    results = lax.map(jax.vmap(of_member), varying)
    event = results.shape[2:]
    return results.reshape(-1, *event)[:members].reshape(whole + event)


def in_float64(model: Tree) -> Tree:
    """`model` with one dtype for all its numbers, so that one program serves however they were typed."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), model)


def stack(trees: Sequence[Tree]) -> Tree:
    """Trees of one structure as a single tree with a leading axis on every leaf, for `vmap`."""
    return jax.tree.map(lambda *leaves: np.stack(np.broadcast_arrays(*leaves)), *trees)
