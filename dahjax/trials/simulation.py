"""From scenarios and sizes to the engine's jobs, and from its tallies to how the trials ended."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from dahjax.errors import InputError, suggest
from dahjax.limits import MAX_PATIENTS, MAX_SIZES, as_list, whole_number
from dahjax.trials.design.design import Design, DesignOptions, OptionsBesidesAlpha, Statistic, quotas
from dahjax.trials.design.looks import GroupSequential, Reestimation
from dahjax.trials.engine.blocks import Looks, Program, Resizing, looks_block, resizing_block
from dahjax.trials.engine.checkpoint import Checkpoint, fingerprint
from dahjax.trials.engine.growth import SPLIT_FROM, Arm
from dahjax.trials.engine.runner import Run, RunOptions, Work, block_size, tallies_of
from dahjax.trials.rates import Outcomes
from dahjax.trials.scenarios import Scenarios

# Lists of sizes are padded to this length or a power of two, so that one program serves many.
SIZES_AT_ONCE = 32
_TREATED_AT_ONCE = 17
_FINAL_SIZES = 256
_LARGEST_IN_FLOAT32 = 100_000


class GridOptions(OptionsBesidesAlpha, RunOptions, total=False):
    """A grid takes many values of alpha."""


class Options(DesignOptions, RunOptions, total=False):
    """The keywords that every simulation takes: see `dahjax.power`."""


def checked_options(options: Any, *, without: Sequence[str] = ()) -> tuple[Design, Run]:
    known = [name for name in Options.__annotations__ if name not in without]
    for name in options.keys() - set(known):
        raise InputError(f"There is no option {name!r}. {suggest(name, known)}")
    run = {name: value for name, value in options.items() if name in RunOptions.__annotations__}
    return Design.checked(**{name: options[name] for name in options.keys() - run.keys()}), Run.checked(**run)


def _look_sizes(design: Design, sizes: np.ndarray) -> np.ndarray:
    return np.floor(sizes[:, None] * np.array(design.fractions)[None, :] + 0.5).astype(np.int64)


def large_enough(design: Design, sizes: np.ndarray) -> np.ndarray:
    """Whether each arm has a patient at the first look."""
    return design.arm_sizes(_look_sizes(design, sizes)[:, 0]).min(0) >= 1


def checked_sizes(design: Design, n: Any) -> np.ndarray:
    given = as_list("n", n)
    whole_number("The number of sizes in n", len(given), 1, MAX_SIZES)
    sizes = np.array([whole_number("n", size, 2, MAX_PATIENTS) for size in given])
    for size in sizes[~large_enough(design, sizes)]:
        raise InputError(f"n is {size}, which leaves an arm empty at the first analysis. Give more patients.")
    return sizes


def _padded(rows: np.ndarray, length: int) -> np.ndarray:
    return rows[np.minimum(np.arange(length), len(rows) - 1)]


def _bucket(count: int) -> int:
    return max(SIZES_AT_ONCE, 1 << (count - 1).bit_length())


@dataclass(frozen=True)
class Simulation:
    """One call's trials. `request` is whatever else tells that call from another, for its checkpoint."""

    design: Design
    scenarios: Scenarios
    run: Run
    checkpoint: Checkpoint

    @classmethod
    def start(cls, design: Design, scenarios: Scenarios, run: Run, *request: Any) -> "Simulation":
        # Digits run together in a fingerprint: unbracketed, seed 12 with 500 trials is seed 1 with 2,500.
        seed = run.seed if run.seed < 10 else [run.seed]
        study = fingerprint(
            scenarios.fingerprint(design), _interim_fingerprint(design), seed, run.trials, *request
        )
        return cls(design, scenarios, run, run.open_checkpoint(study))

    def outcomes(self, sizes: np.ndarray, alphas: Sequence[float] = ()) -> Outcomes:
        alphas = alphas or [self.design.alpha]
        if isinstance(self.design.interim, Reestimation):
            return self._resized(self.design.interim, sizes)
        return self._looked_at(sizes, alphas)

    def _enrolled(self, totals: np.ndarray) -> np.ndarray:
        return quotas(self.design.arm_sizes(totals), self.scenarios.shares).astype(np.int32)

    def _arms(self, control: np.ndarray, treated: np.ndarray) -> tuple[Arm, Arm]:
        return Arm.of(control[None], self.run.seed, 0), Arm.of(treated, self.run.seed, 1)

    def _tallies(
        self, block: Any, jobs: list[Any], enrolled: np.ndarray, totals: np.ndarray, shape: Any
    ) -> Any:
        """`enrolled` is by (arm, step, stratum), and `totals` are the patients at those steps."""
        bytes_a_trial = 4 * (jobs[0].arms[1].thresholds.size + math.prod(shape) // 3)
        program = Program(
            statistic=Statistic(self.design.test),
            two_sided=self.design.two_sided,
            block=block_size(bytes_a_trial),
            splitting=bool(np.diff(enrolled, axis=1).max() >= SPLIT_FROM),
            dtype="float32" if totals.max() <= _LARGEST_IN_FLOAT32 else "float64",
        )
        name = fingerprint(self.scenarios.fingerprint(self.design), totals)
        return tallies_of(Work(name, block, program, jobs, shape), self.run, self.checkpoint)

    def _looked_at(self, sizes: np.ndarray, alphas: Sequence[float]) -> Outcomes:
        look_sizes, interim = _look_sizes(self.design, sizes), self.design.interim
        totals, step_of = np.unique(look_sizes, return_inverse=True)
        step_of = _padded(step_of.reshape(look_sizes.shape), _bucket(len(sizes))).astype(np.int32)
        enrolled = self._enrolled(np.append(0, _padded(totals, _bucket(len(totals)))))

        efficacy = np.stack([self.design.boundaries(alpha) for alpha in alphas])
        # Not -inf, which a user's one-sided p-value of 1 would reach.
        futility = np.full_like(efficacy, np.nan)
        futility[:, -1] = np.inf
        if isinstance(interim, GroupSequential) and interim.futility is not None:
            obeyed = np.broadcast_to([*interim._futility(), np.inf], efficacy.shape)
            efficacy, futility = np.concatenate([efficacy, efficacy]), np.concatenate([obeyed, futility])

        controls, count = self.scenarios.treated.shape[:2]
        groups = math.ceil(count / _TREATED_AT_ONCE)
        members = _padded(np.arange(count), groups * math.ceil(count / groups)).reshape(groups, -1)
        jobs = [
            Looks(
                self._arms(control, treated[group]),
                enrolled,
                np.int32(len(totals)),
                step_of,
                efficacy,
                futility,
            )
            for control, treated in zip(self.scenarios.control, self.scenarios.treated, strict=True)
            for group in members
        ]
        shape = (len(efficacy), len(step_of), members.shape[1], efficacy.shape[1], 3)
        tallies = self._tallies(looks_block, jobs, enrolled, look_sizes, shape)
        # To (control arm, treated arm, rule, size, stage, ending), without the padding.
        tallies = np.moveaxis(tallies, 3, 1).reshape(controls, -1, *shape[:2], *shape[3:])
        tallies = tallies[:, :count, :, : len(sizes)]
        return Outcomes(sizes, look_sizes, tallies[:, :, : len(alphas)], tallies[:, :, -len(alphas) :])

    def _resized(self, interim: Reestimation, sizes: np.ndarray) -> Outcomes:
        design, actual = self.design, self.scenarios
        plan = actual if interim.planned is None else Scenarios.of_pair(design, *interim.planned)
        if plan.control.shape != actual.control.shape:
            raise InputError(
                "The planned arms differ from the simulated ones in window or strata. Match them."
            )
        drift, critical = plan.drift(design), design.critical_value(design.alpha)
        if not (abs(drift) if design.two_sided else drift) > 1e-6:
            raise InputError("Re-estimation needs an effect to plan for. Give Reestimation(planned=...) one.")
        control, treated = plan.control[0], plan.treated[0, 1]
        planned_size = ((critical + ndtri(interim.power)) / drift) ** 2
        early = _look_sizes(design, sizes)[:, 0]
        finals = np.stack([_final_sizes(design, interim, *pair) for pair in zip(sizes, early, strict=True)])
        arms, moves = self._arms(actual.control[0], actual.treated[0]), _moves(control, treated)
        jobs = [
            Resizing(arms, first, final, self._enrolled(final), moves, pool, planned_size, np.array(critical))
            for first, final in zip(self._enrolled(early).swapaxes(0, 1), finals, strict=True)
            for pool in [np.cumsum(first[0, :, None] * control + first[1, :, None] * treated, axis=-1)]
        ]
        totals = np.stack([np.zeros_like(early), early, finals[:, -1]], axis=1)
        enrolled = self._enrolled(totals).swapaxes(1, 2).reshape(2, 3, -1)
        tallies = self._tallies(resizing_block, jobs, enrolled, totals, (1, 1, 2, _FINAL_SIZES, 3))
        tallies = tallies[:, 0, 0].swapaxes(0, 1)[None, :, None]
        return Outcomes(sizes, finals, tallies, tallies)


def _interim_fingerprint(design: Design) -> str:
    interim = design.interim
    if isinstance(interim, Reestimation):
        plan = interim.planned and Scenarios.of_pair(design, *interim.planned).fingerprint(design)
        return fingerprint(np.array([interim.max_n, interim.min_n or 0, interim.power]), plan)
    return fingerprint(interim and [interim.spending, interim._futility()])


def _final_sizes(design: Design, interim: Reestimation, planned: int, enrolled: int) -> np.ndarray:
    """The sizes that re-estimation chooses among: in whole steps, evenly spread, padded with the largest."""
    lowest, highest = max(interim.min_n or planned, enrolled), interim.max_n
    if not (interim.min_n or 0) <= planned <= highest:
        raise InputError(f"n is {planned}. Give a planned size between Reestimation's min_n and max_n.")
    stride = design.step * max(math.ceil((highest - lowest) / (_FINAL_SIZES - 1) / design.step), 1)
    return np.minimum(lowest + stride * np.arange(_FINAL_SIZES), highest)


def _moves(control: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """(stratum, from, to): the chance that a control patient keeping their rank lands at or below `to`."""
    control, treated = (arm / arm.sum(-1, keepdims=True) for arm in (control, treated))
    reach = np.cumsum(treated, axis=-1)[:, None, :] - (np.cumsum(control, axis=-1) - control)[:, :, None]
    possible, size = control[:, :, None] > 1e-9, control.shape[-1]
    moved = np.clip(reach / np.maximum(control[:, :, None], 1e-9), 0, 1)
    moved[..., -1] = 1
    return np.where(possible, moved, np.triu(np.ones((size, size))))
