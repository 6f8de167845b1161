"""Random effects as part of a saved fit."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from dahjax.fitting.parts.part_fit import PartFit
from dahjax.fitting.random_effects.clustering import Clustering
from dahjax.fitting.random_effects.variances import Component
from dahjax.formulas.matrices import Design


def saved_clustering(clustering: Clustering) -> dict[str, Any]:
    """Every field but the designs, with null for a number that is not finite."""
    names = [field.name for field in fields(clustering) if field.name != "designs"]
    return {name: _plain(getattr(clustering, name)) for name in names}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not np.isfinite(value) else value


def restored_clustering(
    saved: Mapping[str, Any], designs: Mapping[str, Mapping[str, Design]], parts: Mapping[str, PartFit]
) -> Clustering:
    """From fields of the right types. Raises ValueError if they disagree with each other or with `parts`."""
    in_formulas = [
        (name, parameter, design.formula.random, design.formula.group)
        for name, part in parts.items()
        for parameter, design in part._designs.items()
        if design.formula.random
    ]
    in_file = [
        (name, parameter, design.formula, saved["group"])
        for name, own in designs.items()
        for parameter, design in own.items()
    ]
    if not in_file or in_file != in_formulas:
        raise ValueError("its random effects do not match its formulas")
    effects = sum(len(design.names) for own in designs.values() for design in own.values())
    estimates, clusters = sum(len(parts[name]._estimates) for name in designs), len(saved["labels"])
    shapes = {
        "factor": (effects, effects),
        "modes": (clusters, effects),
        "mode_errors": (clusters, effects),
        "directions": (len(saved["directions"]), estimates + effects**2),
    }
    arrays = {name: np.array(saved[name], float).reshape(shape) for name, shape in shapes.items()}
    components = tuple(Component(*map(_number, each)) for each in saved["components"])
    if len(saved["pmf_orders"]) != effects or any(max(each[:2]) >= effects for each in components):
        raise ValueError("it has the wrong number of random effects")
    changed = {"components": components, "integration_error": _number(saved["integration_error"])}
    return Clustering(**{**saved, **arrays, **changed, "designs": designs})


def _number(value: Any) -> Any:
    return np.nan if value is None else value
