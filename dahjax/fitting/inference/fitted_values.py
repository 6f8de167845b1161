"""What a fit says of its own pilot's patients, for the model checks."""

import jax
import numpy as np
import pandas as pd

from dahjax.errors import InputError, suggest
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.parts.part_outcome import Outcome


def fitted_pilot(fit: Fit) -> pd.DataFrame:
    """The checked pilot."""
    if not fit.has_outcomes:
        raise InputError("A loaded fit holds no outcomes. Fit the pilot again to check or resample it.")
    return fit._patients.copy(deep=False)


def part_cdf_bounds(fit: Fit, part: str) -> pd.DataFrame:
    """F(y − 1) as `lower` and F(y) as `upper`, for each patient that `part` was fitted to."""
    if part not in fit._usable().parts:
        raise InputError(f"This fit has no part {part!r}. {suggest(part, fit.parts)}")
    fitted = fit.parts[part]
    outcome = Outcome.of(part, fitted_pilot(fit), fit.window, fit.min_stay)
    etas = fitted._etas([design.matrix(outcome.table) for design in fitted._designs.values()])
    if clustering := fit._assembly.clustering:
        table = clustering.at_modes(outcome.table)
        for name, offset in clustering.offsets(part, table, outcome.matrix, clustering.factor).items():
            etas[name] += offset
    distribution = fitted._response.build(etas)
    if part == "death":
        lower, upper = (1 - distribution) * outcome.y, 1 - distribution * (1 - outcome.y)
    else:
        with jax.enable_x64():
            lower, upper = np.asarray(distribution.cdf(np.stack([outcome.y - 1, outcome.y]), outcome.limit))
    return pd.DataFrame({"lower": lower, "upper": upper}, index=outcome.table.index)
