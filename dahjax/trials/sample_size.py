"""The smallest trial that reaches a target power."""

import math
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from dahjax.distributions.tails import normal_quantile
from dahjax.errors import InputError, OutOfReach
from dahjax.limits import MAX_PATIENTS, number_between, whole_number
from dahjax.runtime.printing import Printable
from dahjax.trials.design.design import Design
from dahjax.trials.engine.growth import SPLIT_FROM
from dahjax.trials.power import power_table
from dahjax.trials.rates import Outcomes
from dahjax.trials.scenarios import Scenarios
from dahjax.trials.simulation import SIZES_AT_ONCE, Options, Simulation, checked_options, large_enough

_Z_95 = 1.959963984540054
# With fewer trials expected on one side of the target, the normal interval of a power does not hold.
_FEWEST_ON_A_SIDE = 5
# Where sizes go up by more than this, as with clusters, a size can be sure although the curve is not.
_COARSE_STEP = 20


@dataclass(frozen=True, eq=False, repr=False)
class SampleSize(Printable):
    """`n` patients to enrol, in all, for the `target` power. `curve` is the power table around it.

    `lower` and `upper` are a 95% interval for the Monte Carlo error alone: they take the model as true.
    """

    n: int
    n_control: int
    n_treated: int
    lower: int
    upper: int
    target: float
    power: float
    power_se: float
    type1_error: float
    type1_error_se: float
    trials: int
    seed: int
    warnings: tuple[str, ...]
    curve: pd.DataFrame
    _split: str = ""
    _power: str = "power"

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [
            f"{self.n:,} patients ({self._split}) for {100 * self.target:g}% {self._power}",
            f"Monte Carlo 95% interval {self.lower:,} to {self.upper:,} "
            f"({self.trials:,} trials, seed {self.seed})",
            f"Power {self.power:.1%} (SE {self.power_se:.1%}), "
            f"type I error {self.type1_error:.1%} (SE {self.type1_error_se:.1%})",
            *(f"Warning: {sentence}" for sentence in self.warnings),
        ]


def _spread(design: Design, above: int, up_to: int) -> np.ndarray:
    """Sizes in whole steps, evenly spaced over (`above`, `up_to`]. Fewer where each is costly."""
    costly = up_to - above > SIZES_AT_ONCE * SPLIT_FROM or any(option._costly for option in design.options)
    points = np.linspace(above, up_to, (8 if costly else SIZES_AT_ONCE) + 1)[1:]
    sizes = np.unique(np.ceil(points / design.step).astype(np.int64) * design.step)
    return sizes[large_enough(design, sizes)]


def _end_of_search(design: Design, largest: int) -> tuple[str, str]:
    """What ends the search at `largest`, and the remedy besides a larger effect."""
    if largest + design.step <= design.size_range[1]:
        return f"max_n = {largest:,} patients", "a higher max_n"
    return f"the {largest:,} patients that dahjax can simulate with this design", "another design"


def first_guess(design: Design, scenarios: Scenarios, target: float, largest: int) -> float:
    """By the normal approximation. It only says where to start simulating."""
    drift = scenarios.drift(design)
    drift = abs(drift) if design.two_sided else drift
    guess = (
        ((design.critical_value(design.alpha) + normal_quantile(target)) / drift) ** 2
        if drift > 1e-9
        else math.inf
    )
    if not design.built_in:
        return guess if math.isfinite(guess) else 1000
    if math.isinf(guess):
        raise OutOfReach(
            f"The test {design.test.name} sees no effect in the direction tested, so no size "
            "reaches the target. Check the effect and `alternative`, or choose another test."
        )
    if guess > 10 * largest:
        end, remedy = _end_of_search(design, largest)
        raise OutOfReach(
            f"This effect needs about {guess:,.0f} patients, far above {end}. "
            f"Give a larger effect or {remedy}."
        )
    return guess


def powers_of(outcomes: Outcomes) -> np.ndarray:
    return outcomes.columns(staged=False)["power"].ravel()


def interpolated_size(sizes: np.ndarray, powers: np.ndarray, target: float) -> float:
    """Where rising `sizes` first reach `target`, with the probit of power linear in √n. NaN outside them."""
    reaching = np.flatnonzero(powers >= target)
    if not reaching.size or reaching[0] == 0:
        return np.nan
    around = slice(reaching[0] - 1, reaching[0] + 1)
    probits = normal_quantile(np.clip(powers[around], min(1e-4, target / 2), max(1 - 1e-4, (1 + target) / 2)))
    return float(np.ceil(np.interp(normal_quantile(target), probits, np.sqrt(sizes[around])) ** 2 - 1e-9))


def _covering(simulation: Simulation, target: float, largest: int) -> Outcomes:
    """A power curve that reaches the target."""
    design = simulation.design
    top = max(2 * first_guess(design, simulation.scenarios, target, largest), SIZES_AT_ONCE * design.step)
    while True:
        top = min(top, largest)
        sizes = _spread(design, 0, math.ceil(top))
        outcomes = simulation.outcomes(sizes) if sizes.size else None
        if outcomes is not None and np.any(powers_of(outcomes) >= target):
            return outcomes
        if outcomes is not None and np.isnan(powers_of(outcomes)).all():
            raise InputError(f"The test {design.test.name} gave no p-value in any trial. Check its function.")
        if top == largest:
            reached = f" (it is {powers_of(outcomes)[-1]:.1%} there)" if outcomes else ""
            end, remedy = _end_of_search(design, largest)
            raise OutOfReach(
                f"Power stays below {100 * target:g}% up to {end}{reached}. "
                f"Give a larger effect, a lower power or {remedy}."
            )
        top *= 6


def _narrowed(simulation: Simulation, outcomes: Outcomes, target: float) -> Outcomes:
    """The outcomes of the first size to reach the target, once the size below it is known not to."""
    design, short, best = simulation.design, 0, outcomes
    while True:
        reaching = np.flatnonzero(powers_of(outcomes) >= target)
        if reaching.size:
            best = outcomes.at(reaching[0])
        short = max([short, *outcomes.sizes[outcomes.sizes < best.sizes[0]]])
        sizes = _spread(design, short, best.sizes[0] - design.step)
        if not (sizes := sizes[(sizes > short) & (sizes < best.sizes[0])]).size:
            return best
        outcomes = simulation.outcomes(sizes)


def _interval(curve: pd.DataFrame, n: int, target: float, trials: int, design: Design) -> tuple[int, int]:
    """The sizes at which the curve is 1.96 standard errors from the target, as probit against √n."""
    margin, edge = _Z_95 * math.sqrt(target * (1 - target) / trials), 0.5 / (trials + 1)
    levels = normal_quantile(np.clip([target - margin, target, target + margin], edge, 1 - edge))
    probits = normal_quantile(
        np.clip(np.fmax.accumulate(curve["power"].fillna(0).to_numpy()), edge, 1 - edge)
    )
    roots, critical = np.sqrt(curve["n"].to_numpy()), design.critical_value(design.alpha)
    # Points that follow the normal approximation extend the curve to 0 and beyond its end.
    beyond = max(probits[-1], levels[-1]) + 1
    probits = np.array([min(-critical, probits[0]), *probits, beyond])
    roots = np.array([0, *roots, roots[-1] * (beyond + critical) / max(probits[-2] + critical, 0.1)])
    low, middle, high = np.interp(levels, probits, roots) ** 2
    if design.step > _COARSE_STEP:
        low, high = (math.ceil(size / design.step) * design.step for size in (low, high))
        return min(max(low, design.size_range[0]), n), max(high, n)
    down, up = (math.ceil(gap / design.step) * design.step for gap in (middle - low, high - middle))
    return max(n - down, min(n, design.step)), n + up


def _too_few_trials(target: float, trials: int) -> tuple[str, ...]:
    needed = math.ceil(round(_FEWEST_ON_A_SIDE / min(target, 1 - target), 3))
    sentence = (
        f"With trials = {trials:,}, neither the size for {100 * target:g}% power nor its interval can be "
        f"trusted. Give at least {needed:,} trials."
    )
    return (sentence,) if trials < needed else ()


def largest_size(design: Design, max_n: int) -> int:
    """Where the search for a size ends."""
    if design.interim and design.interim._blinded:
        raise InputError(
            "A trial with re-estimation sets its own size, so even a tiny planned one can reach the target. "
            "Find the planned size without interim, then give it to interim_summary as n."
        )
    largest = min(whole_number("max_n", max_n, max(design.step, 2), MAX_PATIENTS), design.size_range[1])
    return largest - largest % design.step


def sample_size(
    control: object,
    treated: object,
    *,
    power: float = 0.9,
    max_n: int = 10_000_000,
    **options: Unpack[Options],
) -> SampleSize:
    """The smallest total to enrol whose simulated power reaches `power`. The options are those of `power`.

    The total is even for equal arms, a multiple of 3 for `allocation=2`, and so on.

    >>> control = DivideAndConquer(window=30, min_stay=4, p_death=0.02, extension=Poisson(mu=6.0))
    >>> round(sample_size(control, control.shift({"extension.mu": -0.2}), power=0.8, seed=1).n, -1)
    170
    """
    design, run = checked_options(options, treated)
    target = number_between("power", power, design.alpha, 1)
    largest = largest_size(design, max_n)
    simulation = Simulation.start(design, Scenarios.of_pair(design, control, treated), run, target, largest)
    outcomes = _covering(simulation, target, largest)
    best = _narrowed(simulation, outcomes, target)
    coarse, row, n = power_table(outcomes, design, run), power_table(best, design, run), int(best.sizes[0])
    curve = pd.concat([row, coarse]).drop_duplicates("n").sort_values("n", ignore_index=True)
    curve.attrs = coarse.attrs
    n_control, *n_treated = design.arm_sizes(n).tolist()
    lower, upper = _interval(coarse, n, target, run.trials, design)
    rates = {
        name: float(row[name].iloc[0]) for name in ("power", "power_se", "type1_error", "type1_error_se")
    }
    warnings = (
        row.attrs["warnings"]
        + tuple(outcomes.falling_power(design.test.name))
        + _too_few_trials(target, run.trials)
    )
    return SampleSize(
        n, n_control, sum(n_treated), lower, upper, target, **rates,
        trials=run.trials, seed=run.seed, warnings=warnings, curve=curve,
        _split=design.split(n, brief=False), _power=design.phrases["power"],
    )  # fmt: skip
