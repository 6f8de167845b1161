"""From scenarios and sizes to the engine's jobs, and from its tallies to how the trials ended."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import cast

import numpy as np
from jax import Array

from dahjax.errors import InputError, suggest
from dahjax.limits import MAX_PATIENTS, MAX_SIZES, as_list, whole_number
from dahjax.trials.design.design import Design, DesignOptions, OptionsBesidesAlpha, Statistic, quotas
from dahjax.trials.design.interim.looks import Interim
from dahjax.trials.engine.blocks import Bounds, Looks, Program, looks_block
from dahjax.trials.engine.checkpoint import Checkpoint, fingerprint
from dahjax.trials.engine.growth import SPLIT_FROM, Arm
from dahjax.trials.engine.runner import Run, RunOptions, Work, block_size, shared_block, tallies_of
from dahjax.trials.rates import Outcomes
from dahjax.trials.scenarios import Scenarios, treatments_of

# Lists of sizes are padded to this length or a power of two, so that one program serves many.
SIZES_AT_ONCE = 32
_TREATED_AT_ONCE = 17
_LARGEST_IN_FLOAT32 = 100_000
# The stream of random bits of the second treatment. Those below it are for other options.
_FURTHER_STREAMS = 101


class GridOptions(OptionsBesidesAlpha, RunOptions, total=False):
    """A grid takes many values of alpha."""


class Options(DesignOptions, RunOptions, total=False):
    """The keywords that every simulation takes: see `dahjax.power`."""


def checked_options(
    options: Mapping[str, object], treated: object = None, *, without: Sequence[str] = ()
) -> tuple[Design, Run]:
    """The design for these `treated` arms, and how to run it."""
    known = [name for name in Options.__annotations__ if name not in without]
    for name in options.keys() - set(known):
        raise InputError(f"There is no option {name!r}. {suggest(name, known)}")
    run = {name: value for name, value in options.items() if name in RunOptions.__annotations__}
    design = {name: options[name] for name in options.keys() - run.keys()}
    return Design.checked(list(treatments_of(treated)), **design), Run.checked(**cast(RunOptions, run))


def large_enough(design: Design, sizes: np.ndarray) -> np.ndarray:
    """Whether each arm has a patient at the first look, and the design's options have enough."""
    return (design.arm_sizes(design.look_sizes(sizes)[:, 0]).min(0) >= 1) & (sizes >= design.size_range[0])


def checked_sizes(design: Design, n: object) -> np.ndarray:
    given = as_list("n", n)
    whole_number("The number of sizes in n", len(given), 1, MAX_SIZES)
    sizes = np.array([whole_number("n", size, 2, MAX_PATIENTS) for size in given])
    for option in design.options:
        for size in sizes:
            option._check_size(design, int(size))
    for size in sizes[~large_enough(design, sizes)]:
        raise InputError(f"n is {size}, which leaves an arm empty at the first analysis. Give more patients.")
    return sizes


def _padded(rows: np.ndarray, length: int = 0) -> np.ndarray:
    length = length or max(SIZES_AT_ONCE, 1 << (len(rows) - 1).bit_length())
    return rows[np.minimum(np.arange(length), len(rows) - 1)]


@dataclass(frozen=True)
class Schedule:
    """The totals at which trials of several sizes are analysed. Padded, as `Looks` describes."""

    look_sizes: np.ndarray  # (size, look)
    enrolled: np.ndarray
    steps: np.ndarray
    step_of: np.ndarray

    def looks(self, arms: tuple[Arm, ...], bounds: Bounds) -> Looks:
        return Looks(arms, self.enrolled, self.steps, self.step_of, bounds)


# From the plain job, its control arm's number and its scenarios' numbers, to an option's own job.
JobMaker = Callable[[Looks, int, np.ndarray], object]


@dataclass(frozen=True)
class Simulation:
    """One call's trials. `request` is whatever else tells that call from another, for its checkpoint."""

    design: Design
    scenarios: Scenarios
    run: Run
    checkpoint: Checkpoint

    @classmethod
    def start(cls, design: Design, scenarios: Scenarios, run: Run, *request: object) -> "Simulation":
        # Digits run together in a fingerprint: unbracketed, seed 12 with 500 trials is seed 1 with 2,500.
        seed, rule = (
            run.seed if run.seed < 10 else [run.seed],
            (design.interim or Interim())._rule(design, scenarios),
        )
        study = fingerprint(scenarios.fingerprint(design), rule, seed, run.trials, *request)
        options = tuple(option._for_arms(design, scenarios) for option in design.options)
        return cls(replace(design, options=options), scenarios, run, run.open_checkpoint(study))

    def outcomes(self, sizes: np.ndarray, alphas: Sequence[float] = ()) -> Outcomes:
        options, alphas = self.design.options, alphas or [self.design.alpha]
        own = (option._outcomes(self, sizes, alphas) for option in options)
        found = next(filter(None, own), None) or self.looked_at(sizes, alphas)
        return reduce(lambda outcomes, option: option._finished(self, outcomes), options, found)

    def quotas(self, totals: np.ndarray) -> np.ndarray:
        """(arm, ..., stratum)"""
        return quotas(self.design.arm_sizes(totals), self.scenarios.shares).astype(np.int32)

    def enrolled_by(self, analysed: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The patients enrolled when, by (size, look), this many have an outcome."""
        return reduce(lambda n, option: option._enrolled(self, n, sizes), self.design.options, analysed)

    def arms(self, *chances: np.ndarray) -> tuple[Arm, ...]:
        """From the chances by (scenario, stratum, category) of the control arm, then of each treatment."""
        streams = (0, 1, *range(_FURTHER_STREAMS, _FURTHER_STREAMS + len(chances) - 2))
        return tuple(
            Arm.of(each, self.run.seed, stream) for each, stream in zip(chances, streams, strict=True)
        )

    def program(self, numbers_a_trial: int, enrolled: np.ndarray, totals: np.ndarray) -> Program:
        """`enrolled` is by (arm, step, stratum), and `totals` are the patients at those steps."""
        return Program(
            statistic=Statistic(self.design.test),
            two_sided=self.design.two_sided,
            block=shared_block(block_size(4 * numbers_a_trial), self.run.trials),
            splitting=bool(np.diff(enrolled, axis=1).max() >= SPLIT_FROM),
            dtype="float32" if totals.max() <= _LARGEST_IN_FLOAT32 else "float64",
        )

    def tallies(
        self,
        block: Callable[..., Array],
        program: Program,
        jobs: Sequence[object],
        totals: np.ndarray,
        shape: tuple[int, ...],
        *,
        compiled: bool = True,
    ) -> np.ndarray:
        name = fingerprint(self.scenarios.fingerprint(self.design), totals)
        return tallies_of(Work(name, block, program, jobs, shape, compiled), self.run, self.checkpoint)

    def schedule(self, sizes: np.ndarray) -> Schedule:
        look_sizes = self.design.look_sizes(sizes)
        totals, step_of = np.unique(look_sizes, return_inverse=True)
        step_of = _padded(step_of.reshape(look_sizes.shape)).astype(np.int32)
        enrolled = self.quotas(np.append(0, _padded(totals)))
        return Schedule(look_sizes, enrolled, np.array(len(totals), np.int32), step_of)

    def bounds(self, look_sizes: np.ndarray, alphas: Sequence[float]) -> Bounds:
        """By (control arm, rule, size, scenario, look), or 1s.

        There is a rule for each alpha and, with a stop for futility, then one for each that ignores it.
        """
        interim = self.design.interim or Interim()
        rules = [interim._bounds(self.design, self.scenarios, look_sizes, alpha) for alpha in alphas]
        if np.isfinite(rules[0].futility).any():
            rules += [rule._replace(futility=np.full_like(rule.futility, -np.inf)) for rule in rules]
        efficacy, futility, centre = (np.stack(each, axis=1) for each in zip(*rules, strict=True))
        # Not -inf, which a user's one-sided p-value of 1 would reach.
        futility[np.isinf(futility)], futility[..., -1] = np.nan, np.inf
        return Bounds(efficacy, futility, centre)

    def looked_at(
        self,
        sizes: np.ndarray,
        alphas: Sequence[float],
        block: Callable[..., Array] = looks_block,
        job: JobMaker = lambda looks, control, members: looks,
        program: Callable[[Program], Program] = lambda program: program,
        *,
        compiled: bool = True,
    ) -> Outcomes:
        """Trials analysed at set sizes. An option may put its own `block`, `job` and `program` in place."""
        look_sizes = self.design.look_sizes(sizes)
        bounds = self.bounds(look_sizes, alphas)
        return Outcomes.of_rules(
            look_sizes,
            self.tallied(sizes, bounds, block, job, program, compiled=compiled),
            len(alphas),
            bounds,
        )

    def tallied(
        self,
        sizes: np.ndarray,
        bounds: Bounds,
        block: Callable[..., Array],
        job: JobMaker,
        program: Callable[[Program], Program] = lambda program: program,
        *,
        rules: int | None = None,
        rows: tuple[int, ...] = (),
        compiled: bool = True,
    ) -> np.ndarray:
        """By (control arm, treated arm, rule, size, any `rows` of the block's own, look, ending)."""
        schedule, scenarios, treatments = self.schedule(sizes), self.scenarios, len(self.design.ratios)
        controls, count = range(0, len(scenarios.treated), treatments), scenarios.treated.shape[1]
        groups = math.ceil(count / _TREATED_AT_ONCE)
        members = _padded(np.arange(count), groups * math.ceil(count / groups)).reshape(groups, -1)
        # With several treatments a tally is too costly to pad far.
        by_size = _padded(np.arange(len(sizes)), 4 if rows and len(sizes) <= 4 else 0)

        def plain(control: int, group: np.ndarray) -> Looks:
            arms = (scenarios.control[control], *scenarios.treated[control : control + treatments])
            own = (_among(_among(each[control % len(each)], 1, by_size), 2, group) for each in bounds)
            looks = schedule.looks(self.arms(*(_among(arm, 0, group) for arm in arms)), Bounds(*own))
            return looks._replace(step_of=looks.step_of[: len(by_size)])

        jobs = [job(plain(control, group), control, group) for control in controls for group in members]
        stages = (*rows, schedule.look_sizes.shape[1], 3)
        shape = (rules or bounds.efficacy.shape[1], len(by_size), members.shape[1], *stages)
        numbers = treatments * members.shape[1] * scenarios.treated[0, 0].size + math.prod(shape) // 3
        fixed = program(self.program(numbers, schedule.enrolled, schedule.look_sizes))
        tallies = self.tallies(block, fixed, jobs, schedule.look_sizes, shape, compiled=compiled)
        return np.moveaxis(tallies, 3, 1).reshape(len(controls), -1, *shape[:2], *stages)[
            :, :count, :, : len(sizes)
        ]


def _among(values: np.ndarray | Array, axis: int, chosen: np.ndarray) -> np.ndarray:
    """The `chosen` along an axis, unless one value stands for all."""
    return np.asarray(values) if values.shape[axis] == 1 else np.take(values, chosen, axis)
