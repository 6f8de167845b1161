"""What a finished trial reports beside each test's p-value: the estimate and its interval."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy  # loads scipy.special on first use

from dahjax.analysis.histogram import Histogram, Settings
from dahjax.analysis.proportional_odds import log_odds_ratio
from dahjax.analysis.unequal_variances import (
    Contrast,
    mean_days,
    mean_difference,
    net_benefit,
    null_net_benefit,
)
from dahjax.runtime.compiling import cached_jit

Row = dict[str, str | float]
# The degrees of freedom depend a little on the ratio, so each end of its interval is found by iteration.
_FIELLER_ROUNDS = 6

_mean_difference = cached_jit(static="settings")(mean_difference)
_mean_days = cached_jit(static="settings")(mean_days)
_net_benefit = cached_jit()(net_benefit)
_log_odds_ratio = cached_jit()(log_odds_ratio)


def t_interval(contrast: Contrast, level: float) -> np.ndarray:
    """The estimate and the two ends of its interval."""
    estimate, variance, df = map(float, contrast)
    half = scipy.special.stdtrit(df, (1 + level) / 2) * variance**0.5 if variance else np.nan
    return np.array([estimate, estimate - half, estimate + half])


def t_p_value(contrast: Contrast, null: float, alternative: str) -> float:
    """From the t distribution itself, as one trial has no need of the simulations' faster series."""
    estimate, variance, df = map(float, contrast)
    if not variance:
        return 1.0
    t = (estimate - null) / variance**0.5
    if alternative == "two-sided":
        return 2 * scipy.special.stdtr(df, -abs(t))
    return scipy.special.stdtr(df, -t if alternative == "greater" else t)


def reported(measure: str, values: Iterable[float]) -> Row:
    return {"measure": measure, **dict(zip(("estimate", "lower", "upper"), values, strict=True))}


def _welch(control: Histogram, treated: Histogram, settings: Settings, level: float) -> Row:
    contrast = _mean_difference(control, treated, settings)
    p_value = t_p_value(contrast, settings.null_effect or 0.0, settings.alternative)
    return {
        **reported("mean_difference", t_interval(contrast, level)),
        **_means(control, treated, settings),
        "p_value": p_value,
    }


def _means(control: Histogram, treated: Histogram, settings: Settings) -> Row:
    return {
        "control": float(_mean_days(control, settings)[0]),
        "treated": float(_mean_days(treated, settings)[0]),
    }


def _mean_ratio(control: Histogram, treated: Histogram, settings: Settings, level: float) -> Row:
    """Fieller's interval: the ratios that the test does not reject."""
    (first, first_variance), (second, second_variance) = np.array(
        [_mean_days(arm, settings) for arm in (control, treated)]
    )

    def end(side: int) -> float:
        ratio = second / first
        for _ in range(_FIELLER_ROUNDS):
            _, variance, df = map(float, _mean_difference(control, treated, settings, ratio))
            squared = scipy.special.stdtrit(df, (1 + level) / 2) ** 2
            a, b, c = (
                first**2 - squared * first_variance,
                first * second,
                second**2 - squared * second_variance,
            )
            if not (variance and first_variance + second_variance):
                return np.nan
            if a <= 0 < side or c <= 0 > side:  # That mean cannot be told from 0.
                return np.inf if side > 0 else 0.0
            root = b + max(b**2 - a * c, 0) ** 0.5
            ratio = root / a if side > 0 else c / root
        return ratio

    contrast = _mean_difference(control, treated, settings, settings.null_effect or 1.0)
    row = _means(control, treated, settings) | {"p_value": t_p_value(contrast, 0.0, settings.alternative)}
    if not first:
        return row | {"measure": "mean_ratio", "note": "No control has a day at home, so there is no ratio."}
    return row | reported("mean_ratio", (second / first, end(-1), end(1)))


def _as_win_odds(net_benefit: Contrast, level: float) -> Row:
    benefit = t_interval(net_benefit, level).clip(-1, 1)
    with np.errstate(divide="ignore"):
        return reported("win_odds", (1 + benefit) / (1 - benefit))


def _win_odds(control: Histogram, treated: Histogram, settings: Settings, level: float) -> Row:
    return _as_win_odds(_net_benefit(control, treated), level)


def _stratified_win_odds(control: Histogram, treated: Histogram, settings: Settings, level: float) -> Row:
    """From the strata's win probabilities, averaged with the weights of van Elteren's test."""
    sizes = np.array([control.total, treated.total])
    weights = sizes.prod(axis=0) / (sizes.sum(axis=0) + 1)
    if not weights.any():
        return {}
    weights /= weights.sum()
    benefits, variances, dfs = map(np.asarray, _net_benefit(control, treated))
    terms = weights**2 * variances
    lone = (sizes.min(axis=0) == 1).any()
    variance = 0.0 if lone else terms.sum()
    df = variance**2 / np.sum(terms**2 / dfs) if variance else 1.0
    row = _as_win_odds(Contrast(*np.array([weights @ benefits, variance, df])), level)
    return row | {"note": "A stratum has one patient in an arm, so there is no interval." * int(lone)}


def _brunner_munzel(control: Histogram, treated: Histogram, settings: Settings, level: float) -> Row:
    p_value = t_p_value(_net_benefit(control, treated), null_net_benefit(settings), settings.alternative)
    return {**_win_odds(control, treated, settings, level), "p_value": p_value}


def _proportional_odds(control: Histogram, treated: Histogram, settings: Settings, level: float) -> Row:
    estimate, variance = map(float, _log_odds_ratio(control, treated))
    half = scipy.special.ndtri((1 + level) / 2) * variance**0.5 if variance else np.nan
    row = reported("odds_ratio", np.exp([estimate, estimate - half, estimate + half]))
    if np.isinf(estimate):
        row["note"] = "One arm never does better than the other, so the p-value is the score test's."
    return row


def _median_and_interval(arm: Histogram, settings: Settings, level: float) -> np.ndarray:
    """The lower median, and the order statistics that cover it with at least this chance."""
    cumulative = np.asarray(arm.cumulative)
    n = int(cumulative[-1])
    rank = np.count_nonzero(scipy.special.bdtr(np.arange(n // 2), n, 0.5) <= (1 - level) / 2)
    # Too few patients bound nothing, and rank 0 and rank n + 1 then give the ends of the window.
    categories = np.searchsorted(cumulative, np.array([n / 2, rank, n + 1 - rank]))
    return settings.days(arm.cumulative.size).take(categories, mode="clip")


def _median(control: Histogram, treated: Histogram, settings: Settings, level: float) -> Row:
    # The arms are independent, so both intervals cover with chance `level`, whatever the ties.
    first, second = (_median_and_interval(arm, settings, level**0.5) for arm in (control, treated))
    difference = second - first[[0, 2, 1]]
    return {**reported("median_difference", difference), "control": first[0], "treated": second[0]}


ESTIMATES: dict[str, Callable[[Histogram, Histogram, Settings, float], Row]] = {
    "mann_whitney": _win_odds,
    "welch": _welch,
    "brunner_munzel": _brunner_munzel,
    "proportional_odds": _proportional_odds,
    "median": _median,
    "van_elteren": _stratified_win_odds,
    "mean_ratio": _mean_ratio,
}
