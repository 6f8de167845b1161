"""Random effects as tables, and the sentences that warn of what those alone would hide."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dahjax.fitting.parts.part_fit import BOUNDARY, UNIDENTIFIED
from dahjax.fitting.random_effects.clustering import Clustering

_FEW_CLUSTERS = 10
_ROUGH_INTEGRAL = 0.25


def variance_table(clustering: Clustering) -> pd.DataFrame:
    """The SDs, then the correlations."""
    names = clustering.names
    rows = [
        [clustering.group, *(("sd", names[a], "") if a == b else ("correlation", names[a], names[b])), *rest]
        for a, b, *rest in sorted(clustering.components, key=lambda each: each.first != each.second)
    ]
    labels = ["group", "measure", "effect", "other_effect"]
    return pd.DataFrame(rows, columns=[*labels, "estimate", "std_error", "lower", "upper", "note"])


def mode_table(clustering: Clustering) -> pd.DataFrame:
    clusters, effects = clustering.modes.shape
    columns = {
        "cluster": [label for label in clustering.labels for _ in range(effects)],
        "effect": clustering.names * clusters,
        "estimate": (clustering.modes @ clustering.factor.T).ravel(),
        "std_error": clustering.mode_errors.ravel(),
    }
    return pd.DataFrame(columns)


def random_effect_blocks(clustering: Clustering | None) -> list[str | pd.DataFrame]:
    """For a fit's printout."""
    if clustering is None:
        return []
    table = variance_table(clustering)
    nodes = max(clustering.fitting_orders)
    method = "Laplace's method" if nodes == 1 else f"adaptive quadrature ({nodes} nodes an effect)"
    blocks: list[str | pd.DataFrame] = [
        f"Random effects of {len(clustering.labels):,} clusters by {clustering.group}, on the link scale, "
        "with 95% intervals"
    ]
    for measure, rows in table.drop(columns="group").groupby("measure", sort=False):
        shown = rows.drop(columns="measure").rename(columns={"estimate": measure})
        blocks.append(shown.loc[:, shown.ne("").any()])
    blocks.append(f"The effects are integrated out by {method}.")
    if clustering.correlated:
        blocks.append(
            f"Correlations between formulas add {clustering.gain:.3f} to the parts' log-likelihoods."
        )
    return blocks


def cluster_cautions(clustering: Clustering | None) -> Iterator[str]:
    if clustering is None or not np.isfinite(clustering.modes).all():
        return
    table, group = variance_table(clustering), clustering.group
    is_sd = table["measure"] == "sd"
    names = table["effect"].where(is_sd, table["effect"] + " with " + table["other_effect"])
    at_boundary = table["note"] == BOUNDARY
    if zero := names[is_sd & at_boundary].tolist():
        yield (
            f"The SD by {group} is at its boundary of 0 for {'; '.join(zero)}. The clusters differ there "
            "by no more than chance, and the fit treats them as alike."
        )
    if singular := names[~is_sd & at_boundary & table["estimate"].notna()].tolist():
        yield (
            f"The correlations by {group} are at a boundary, where some effects determine another exactly, "
            f"for {'; '.join(singular)}. The data support fewer random effects."
        )
    if unknown := names[table["note"] == UNIDENTIFIED].tolist():
        yield (
            f"The variation by {group} is not determined by the data for {'; '.join(unknown)}: other values "
            "fit as well. Use fewer random effects."
        )
    if len(clustering.labels) < _FEW_CLUSTERS:
        yield (
            f"With only {len(clustering.labels)} clusters by {group}, SDs tend to be too small and intervals "
            f"too narrow. Consider {group} as a fixed factor."
        )
    if np.isnan(clustering.integration_error):
        yield (
            "The integral over the random effects could not be checked against a finer rule. It can be rough "
            "where clusters have few patients or few events. Compare a fit with fewer random effects."
        )
    elif clustering.integration_error > _ROUGH_INTEGRAL:
        yield (
            "The integral over the random effects is rough: a finer rule would move the estimates by up to "
            f"{clustering.integration_error:.1f} standard errors. Use fewer random effects."
        )
