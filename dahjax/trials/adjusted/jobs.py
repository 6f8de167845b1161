"""From the arms' joint chances to the engine's jobs, in the way that is faster for these sizes."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from dahjax.runtime.compiling import runs_on_cpu
from dahjax.trials.adjusted.blocks import (
    AdjustedBlock,
    Histograms,
    Individuals,
    Places,
    splits_from,
)
from dahjax.trials.adjusted.drawing import Urns, joint_arm
from dahjax.trials.adjusted.joint import Joint
from dahjax.trials.engine.blocks import Looks
from dahjax.trials.engine.runner import shared_block
from dahjax.trials.rates import Outcomes

if TYPE_CHECKING:
    from dahjax.trials.simulation import Simulation

# A patient costs about as much to analyse as this many cells of a histogram.
_CELLS_A_PATIENT = 8
_SPLITTING_STREAMS = (2, 3)


def padded_size(patients: int) -> int:
    """Four to a doubling, so that nearby sizes share a compiled program."""
    step = 1 << max(patients.bit_length() - 3, 5)
    return -(-patients // step) * step


def trials_at_once(numbers_a_trial: int) -> int:
    """On a CPU what stays in cache. One trial at a time if need be, so that memory is bounded."""
    budget, most = (2**19, 256) if runs_on_cpu() else (2**24, 2**12)
    return min(1 << max(budget // numbers_a_trial, 1).bit_length() - 1, most)


def adjusted_outcomes(
    simulation: "Simulation", joints: Sequence[Joint], sizes: np.ndarray, alphas: Sequence[float]
) -> Outcomes:
    """`joints` has one for each control arm."""
    design, enrolled = simulation.design, simulation.schedule(sizes).enrolled
    (kinds, terms), categories = joints[0].covariates.shape, joints[0].chances.shape[-1]
    length, cells = padded_size(int(sizes.max())), kinds * categories
    by_patient = _CELLS_A_PATIENT * length < 2 * cells
    splitting = not by_patient and np.diff(enrolled, axis=1).max() >= splits_from(cells)
    places = Places.of(enrolled, length) if by_patient else None

    @cache
    def analysed(control: int) -> tuple[np.ndarray, np.ndarray]:
        joint = joints[control]
        return joint.analysed(design, np.concatenate([joint.null(design)[None], joint.chances[1:]]))

    def job(looks: Looks, control: int, members: np.ndarray) -> Histograms | Individuals:
        first, second = (arm if len(arm) == 1 else arm[members] for arm in analysed(control))
        covariates, seed = joints[control].covariates, simulation.run.seed
        if places is not None:
            return Individuals(looks, covariates, Urns.of(np.concatenate([first, second])), places)
        arms = (
            (joint_arm(first, seed, _SPLITTING_STREAMS[0]), joint_arm(second, seed, _SPLITTING_STREAMS[1]))
            if splitting
            else None
        )
        return Histograms(looks, covariates, (Urns.of(first), Urns.of(second)), arms)

    scenarios, strata = joints[0].chances.shape[:2]
    numbers = (
        length * (terms + 2) if by_patient else cells * min(scenarios, 17) * (strata if splitting else 1)
    )
    block = shared_block(trials_at_once(numbers + (terms + 2) * (categories + terms)), simulation.run.trials)
    return simulation.looked_at(
        sizes,
        alphas,
        AdjustedBlock(design.test, categories),
        job,
        lambda program: program._replace(block=block, splitting=False),
    )
