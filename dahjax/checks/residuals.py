"""Normalised randomised quantile residuals (Dunn and Smyth, 1996), and the worm plot's coordinates."""

import jax
import numpy as np
import pandas as pd

from dahjax.distributions.base import Distribution
from dahjax.distributions.tails import normal_cdf, normal_quantile
from dahjax.errors import InputError, suggest
from dahjax.fitting.fitted_model import Fit, checked_fit
from dahjax.limits import checked_seed, whole_number
from dahjax.runtime.memory import require_memory

# A summed distribution function resolves no smaller tail, so residuals stop at about ±7.
_SMALLEST_TAIL = 1e-12
_MAX_REPEATS = 1_000


def residuals(fit: Fit, part: str, *, repeats: int = 10, seed: int = 0) -> pd.DataFrame:
    """Residuals of one of `fit.parts`: a row a patient of that part, and a column a randomisation.

    A residual is Φ⁻¹(u), with u uniform between F(y − 1) and F(y) under the patient's own fitted
    distribution; for a censored patient F(y) is 1. Each column is standard normal if the model is right.
    """
    repeats, seed = whole_number("repeats", repeats, 1, _MAX_REPEATS), checked_seed(seed)
    bounds = part_cdf_bounds(checked_fit(fit), part)
    require_memory("These residuals", 8 * repeats * len(bounds), "Give fewer repeats.")
    lower, upper = bounds["lower"].to_numpy(), bounds["upper"].to_numpy()
    # Each part has its own stream, or one seed would correlate the residuals of different parts.
    values = np.random.default_rng([seed, *part.encode()]).random((repeats, len(bounds)))
    for row in values:
        row[:] = normal_quantile(np.clip(lower + row * (upper - lower), _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))
    return pd.DataFrame(values.T, bounds.index, pd.RangeIndex(1, repeats + 1, name="repeat"), copy=False)


def part_cdf_bounds(fit: Fit, part: str) -> pd.DataFrame:
    """F(y − 1) as `lower` and F(y) as `upper`, for each patient that `part` was fitted to."""
    if part not in fit._usable().parts:
        raise InputError(f"This fit has no part {part!r}. {suggest(part, fit.parts)}")
    fitted = fit.parts[part]
    outcome = fit._cohort.outcome(part)
    clustering, everyone = fit._assembly.clustering, np.arange(len(outcome.y))
    first, kind = (everyone, everyone) if clustering else outcome.kinds(fitted._designs.values())
    # Padded to a few lengths, so that pilots share their programs.
    first = np.resize(first, max(2 ** (len(first) - 1).bit_length(), 512)) if len(first) else first
    table, y, limit = outcome.table.iloc[first], outcome.y[first], outcome.limit[first]
    etas = fitted._etas([design.matrix(table) for design in fitted._designs.values()])
    if clustering:
        table = clustering.at_modes(table)
        for name, offset in clustering.offsets(
            part, table, lambda each: each.matrix(table), clustering.factor
        ).items():
            etas[name] += offset
    distribution = fitted._response.build(etas)
    lower, upper = _cdf(distribution, np.stack([y - 1, y]), limit)[:, kind]
    if outcome.weights is not None and 0 < (zero := outcome.y == 0).sum() < len(zero):
        # Deaths are likelier than survivors to have a known outcome, which multiplies the odds of a 0.
        extra = outcome.weights[~zero].mean() / outcome.weights[zero].mean() - 1
        surplus = extra * _cdf(distribution, 0 * y, limit)[kind]
        lower, upper = (lower + surplus * ~zero) / (1 + surplus), (upper + surplus) / (1 + surplus)
    return pd.DataFrame({"lower": lower, "upper": upper}, index=outcome.table.index)


def _cdf(distribution: Distribution | np.ndarray | float, y: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """`distribution` may be the chance of death."""
    if not isinstance(distribution, Distribution):
        return np.where(y < 0, 0, 1 - distribution * (y == 0))
    with jax.enable_x64():
        return np.asarray(distribution.cdf(y, limit))


def worms(values: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The normal quantile z of each rank, and each column's ordered residuals minus z."""
    z = normal_quantile((np.arange(len(values)) + 0.5) / len(values))
    return z, np.sort(values.to_numpy(), axis=0) - z[:, None]


def worm_band(z: np.ndarray, patients: int) -> np.ndarray:
    """The half-width of the pointwise 95% band at `z`."""
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return normal_quantile(0.975) * np.sqrt(normal_cdf(z) * normal_cdf(-z) / patients) / density
