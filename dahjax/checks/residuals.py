"""Normalised randomised quantile residuals (Dunn and Smyth, 1996), and the worm plot's coordinates."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from dahjax.errors import InputError
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.inference.fitted_values import part_cdf_bounds
from dahjax.limits import checked_seed, whole_number

# A summed distribution function resolves no smaller tail, so residuals stop at about ±7.
_SMALLEST_TAIL = 1e-12
_MAX_REPEATS = 1_000


def checked_fit(fit: object) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Give the result of fit, select or fit_comparator.")
    return fit


def residuals(fit: Fit, part: str, *, repeats: int = 10, seed: int = 0) -> pd.DataFrame:
    """Residuals of one of `fit.parts`: a row a patient of that part, and a column a randomisation.

    A residual is Φ⁻¹(u), with u uniform between F(y − 1) and F(y) under the patient's own fitted
    distribution; for a censored patient F(y) is 1. Each column is standard normal if the model is right.
    """
    repeats, seed = whole_number("repeats", repeats, 1, _MAX_REPEATS), checked_seed(seed)
    bounds = part_cdf_bounds(checked_fit(fit), part)
    lower, upper = bounds["lower"].to_numpy(), bounds["upper"].to_numpy()
    # Each part has its own stream, or one seed would correlate the residuals of different parts.
    uniform = np.random.default_rng([seed, *part.encode()]).random((repeats, len(bounds)))
    levels = np.clip(lower + uniform * (upper - lower), _SMALLEST_TAIL, 1 - _SMALLEST_TAIL)
    return pd.DataFrame(ndtri(levels).T, bounds.index, pd.RangeIndex(1, repeats + 1, name="repeat"))


def worms(values: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The normal quantile z of each rank, and each column's ordered residuals minus z."""
    z = ndtri((np.arange(len(values)) + 0.5) / len(values))
    return z, np.sort(values.to_numpy(), axis=0) - z[:, None]


def worm_band(z: np.ndarray, patients: int) -> np.ndarray:
    """The half-width of the pointwise 95% band at `z`."""
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return ndtri(0.975) * np.sqrt(ndtr(z) * ndtr(-z) / patients) / density
