"""The size of a Mann-Whitney trial by Noether's formula with ties, which needs no simulation."""

import numpy as np
from scipy import stats


def noether_size(control, treated):
    """Total patients for 90% power at two-sided 5%, from two pmfs."""
    control, treated = np.asarray(control, float), np.asarray(treated, float)
    wins = treated @ (np.cumsum(control) - control / 2)
    untied = 1 - np.sum(((control + treated) / 2) ** 3)
    return stats.norm.ppf([0.975, 0.9]).sum() ** 2 * untied / (3 * (wins - 0.5) ** 2)
