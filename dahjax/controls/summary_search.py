"""The search for the model that comes closest to published summaries, and for others that meet them too."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from dahjax.controls.stay_ratio import home_days
from dahjax.controls.summary_targets import HALF_DAY, Margins, Target
from dahjax.distributions.families import Family, family
from dahjax.distributions.links import LOGIT
from dahjax.errors import FitError
from dahjax.models.divide_and_conquer import DivideAndConquer
from dahjax.runtime.compiling import cached_jit

_STARTS = 4
_OTHER_STAYS = ("PIG", "NBI", "LOGNO")
# These are on the parameters' log and logit scales.
_RANGE = 12.0
_TYPICAL_SPREAD = 2.0
_PULL, _PULL_SPREAD, _SMALLEST_FREE_ERROR = 3.0, 0.7, 0.1
# The standard deviation of an error spread evenly over one day.
_ROUNDING_ERROR = 12**-0.5


@cached_jit()
def _survivor_table(model: DivideAndConquer) -> jax.Array:
    return model._survivor_table()


@dataclass(frozen=True)
class Search:
    """A point holds the free parameters on their links' scales. A published mortality is `p_death` itself."""

    window: int
    min_stay: int
    mortality: float | None
    families: Mapping[str, Family]
    targets: list[Target]

    @cached_property
    def typical(self) -> dict[str, float]:
        """Where each free parameter starts, and stays if no summary moves it, on its link's scale."""
        values = {} if self.mortality is not None else {"p_death": LOGIT.forward(0.02)}
        days = (self.window - self.min_stay) / 10
        for part, chosen in self.families.items():
            is_share = chosen.links["mu"].name == "logit"
            typical = {
                "mu": LOGIT.forward(0.1) if is_share else np.log(days),
                "sigma": np.log(0.2 if is_share else 1.0),
                "p_zero": LOGIT.forward(0.8 if part == "care" else 0.2),
            }
            values |= {f"{part}.{name}": typical[name] for name in chosen.parameters}
        return values

    def model(self, point: np.ndarray) -> DivideAndConquer:
        values = dict(zip(self.typical, point, strict=True))
        parts = {
            part: chosen.build(
                **{name: float(link.inverse(values[f"{part}.{name}"])) for name, link in chosen.links.items()}
            )
            for part, chosen in self.families.items()
        }
        p_death = float(LOGIT.inverse(values["p_death"])) if self.mortality is None else self.mortality
        stay, care = parts["extension"], parts.get("care")
        return DivideAndConquer(
            window=self.window, min_stay=self.min_stay, p_death=p_death, extension=stay, care=care
        )

    def margins(self, point: np.ndarray) -> Margins:
        model = self.model(point)
        with jax.enable_x64():
            table = np.asarray(_survivor_table(model))
        dah, death = home_days(table), np.asarray(model.p_death)
        dah[0], alive = dah[0] + death, 1 - death
        return Margins(np.array([alive, death]), table.sum(1) / alive, table.sum(0) / alive, dah)

    def _misses(self, point: np.ndarray) -> np.ndarray:
        margins = self.margins(point)
        return np.array([target.smooth_value(margins) - target.value for target in self.targets])

    @cached_property
    def _precisions(self) -> np.ndarray:
        """How far each published figure typically lies from the exact one."""
        return np.array(
            [_ROUNDING_ERROR if t.statistic == "quantile" else t.tolerance / 3 for t in self.targets]
        )

    def _settled(
        self, starts: list[np.ndarray], centre: np.ndarray, spread: np.ndarray | float
    ) -> np.ndarray | None:
        """Least squares that holds each quantile within its day, and prefers the middle of it."""
        from scipy.optimize import least_squares  # slow to import

        is_quantile = np.array([target.statistic == "quantile" for target in self.targets])
        walls = np.array([target.tolerance / 10 for target in self.targets])
        typical = np.array(list(self.typical.values()))

        def residuals(point: np.ndarray) -> np.ndarray:
            miss = self._misses(point)
            outside = np.maximum(np.abs(miss) - 0.95 * HALF_DAY, 0) / walls
            return np.concatenate([miss / self._precisions, outside[is_quantile], (point - centre) / spread])

        bounds = (typical - _RANGE, typical + _RANGE)
        results = [least_squares(residuals, start, bounds=bounds) for start in starts]
        return (
            min(results, key=lambda result: result.cost).x if any(each.success for each in results) else None
        )

    def closest(self) -> np.ndarray:
        # Interpolated quantiles have kinks, and flat stretches where most stays are censored: start often.
        typical = np.array(list(self.typical.values()))
        offsets = np.random.default_rng(0).normal(size=(_STARTS - 1, typical.size))
        if (point := self._settled([typical, *(typical + offsets)], typical, _TYPICAL_SPREAD)) is None:
            raise FitError(
                "The search for a model did not settle. Check that the summaries agree with each other."
            )
        return point

    def rounding_errors(self, point: np.ndarray) -> np.ndarray:
        """Each parameter's standard error from the summaries' rounding alone.

        A direction in the Jacobian's null space has none, and is given the whole range of the search.
        """
        step = 1e-3
        moves = step * np.eye(point.size)
        slopes = [(self._misses(point + move) - self._misses(point - move)) / (2 * step) for move in moves]
        jacobian = np.transpose(slopes) / self._precisions[:, None]
        return np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian + np.eye(point.size) / _RANGE**2)))

    def _extremes(self, point: np.ndarray, names: list[str]) -> Iterator[np.ndarray]:
        """`point`, and those found with each of `names` pulled down and up as far as the summaries allow."""
        yield point
        for name, error in zip(self.typical, self.rounding_errors(point), strict=True):
            pulled = np.array([other == name for other in self.typical])
            for side in (-1, 1) * bool(name in names and error > _SMALLEST_FREE_ERROR):
                spread = np.where(pulled, _PULL_SPREAD, _TYPICAL_SPREAD)
                if (found := self._settled([point], point + side * _PULL * pulled, spread)) is not None:
                    yield found

    def others(self, point: np.ndarray) -> Iterator[tuple[str, DivideAndConquer]]:
        """Models far from `point` that meet every summary, each with the code of its family for the stay."""
        own = self.families["extension"].code
        for code in dict.fromkeys([own, *_OTHER_STAYS]):
            search = replace(self, families={**self.families, "extension": family(code)})
            typical = np.array(list(search.typical.values()))
            start = point if code == own else search._settled([typical], typical, _TYPICAL_SPREAD)
            if start is None:
                continue
            for found in search._extremes(start, list(self.typical) if code == own else ["p_death"]):
                margins = search.margins(found)
                if found is not point and all(target.is_met(margins) for target in self.targets):
                    yield code, search.model(found)


def other_models(control: object) -> Iterator[tuple[str, DivideAndConquer]]:
    """Others that meet the summaries, if `control` is the model of `from_summaries`."""
    if found_by := getattr(control, "_found_by", None):
        search, point = found_by
        yield from search.others(point)
