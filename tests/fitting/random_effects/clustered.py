"""Simulated clustered pilots, drawn with NumPy alone."""

import numpy as np
import pandas as pd
from scipy.special import expit

WINDOW = 60
BY_HOSPITAL = "(1 | hospital)"


def clustered_pilot(seed, clusters, size, sds=(0.0, 0.4, 0.0), correlation=None, slope_sd=0.0):
    """The pilot and its effects, which act on the odds of death, the mean stay and the odds of a care day."""
    random = np.random.default_rng(seed)
    root = np.linalg.cholesky(np.eye(3) if correlation is None else correlation)
    effects = random.normal(size=(clusters, 3)) @ root.T * sds
    hospital = np.repeat(np.arange(clusters), size)
    treatment = random.integers(2, size=hospital.size)
    death, stay, care = effects[hospital].T
    slope = -0.3 + slope_sd * random.normal(size=clusters)[hospital]
    mean = np.exp(1.5 + slope * treatment + stay)
    initial_stay = np.minimum(random.negative_binomial(4, 4 / (4 + mean)), WINDOW)
    pilot = {
        "died": (random.random(hospital.size) < expit(-1.5 + death)).astype(int),
        "initial_stay": initial_stay,
        "care_days": random.binomial(WINDOW - initial_stay, expit(-3 + care)),
        "treatment": treatment,
        "hospital": [f"H{number:03}" for number in hospital],
    }
    return pd.DataFrame(pilot), effects
