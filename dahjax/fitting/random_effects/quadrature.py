"""Nodes and weights that average over independent standard normals."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy  # loads scipy.special on first use

_PMF_TOLERANCE = 1e-5
MOST_NODES_ON_AN_AXIS = 100
_NEGLIGIBLE_WEIGHT = 1e-9
_MOST_COMPONENTS = 2**15
_FEWEST_SCATTERED = 4


class Rule(NamedTuple):
    nodes: np.ndarray  # (..., nodes, dimensions)
    weights: np.ndarray  # (nodes,)


def gauss_hermite(orders: Sequence[int]) -> Rule:
    """The product rule with `orders[d]` nodes along axis d."""
    axes, weights = zip(*map(scipy.special.roots_hermitenorm, orders), strict=True)
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(orders))
    products = reduce(np.multiply.outer, weights).ravel()
    return Rule(nodes, products / products.sum())


def orders_for(sharpness: np.ndarray) -> list[int]:
    """How many nodes each axis needs to average a patient's pmf.

    `sharpness` is the effect's variance times the information in one patient. A probability is then about a
    normal curve of variance 1 / sharpness, on which the error of n nodes is (sharpness / (sharpness + 2))ⁿ.
    """
    needed = (math.log(_PMF_TOLERANCE) / math.log(each / (each + 2)) if each else 1 for each in sharpness)
    return [min(math.ceil(order), MOST_NODES_ON_AN_AXIS) for order in needed]


def population_rule(orders: Sequence[int], kinds: int) -> Rule:
    """Nodes for each of `kinds` kinds of patient, which lead on the first axis.

    Where the product rule would make a mixture too large to use, each kind takes its own stretch of one Sobol
    sequence, so that their errors cancel in the average.
    """
    each = max(_MOST_COMPONENTS // kinds, _FEWEST_SCATTERED)
    if math.prod(orders) <= _MOST_COMPONENTS:
        nodes, weights = gauss_hermite(orders)
        kept = weights > _NEGLIGIBLE_WEIGHT
        if kept.sum() <= each:
            shared = np.broadcast_to(nodes[kept], (kinds, *nodes[kept].shape))
            return Rule(shared, weights[kept] / weights[kept].sum())
    from scipy.stats import qmc

    each = 1 << (each.bit_length() - 1)
    points = qmc.Sobol(len(orders), bits=52, seed=0).random_base2((kinds * each - 1).bit_length())
    return Rule(scipy.special.ndtri(points[: kinds * each]).reshape(kinds, each, -1), np.full(each, 1 / each))
