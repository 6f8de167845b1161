"""Sharing blocks of trials among threads, devices and hosts, and adding up their tallies."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypedDict, Unpack

import jax
import numpy as np
from jax.typing import ArrayLike

from dahjax.errors import InputError
from dahjax.limits import MAX_TALLIES, MAX_TRIALS, checked_seed, whole_number
from dahjax.runtime.compiling import XlaOptions, cached_jit, default_device, runs_on_cpu
from dahjax.runtime.hosts import require_same_study, sum_over_hosts
from dahjax.runtime.progress import ProgressBar, progress_bar
from dahjax.trials.engine.checkpoint import Checkpoint

# Hosts exchange tallies, and a checkpoint can be written, between rounds of about this many seconds.
_ROUND_SECONDS = 1.0
_FIRST_ROUND = 64
# Blocks already fill the cores, so XLA must not split each operation among them as well.
_CPU_OPTIONS: XlaOptions = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


class RunOptions(TypedDict, total=False):
    trials: int
    seed: int
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None
    threads: int | None


@dataclass(frozen=True)
class Run:
    """How many trials to simulate, and how. Only `trials` and `seed` change a result."""

    trials: int = 10_000
    seed: int = 0
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    threads: int | None = None

    @classmethod
    def checked(cls, **options: Unpack[RunOptions]) -> "Run":
        run = cls(**options)
        if not isinstance(run.progress, bool | None):
            raise InputError(f"progress is {run.progress!r}. Give True, False, or None for on a terminal.")
        threads = None if run.threads is None else whole_number("threads", run.threads, 1, 4096)
        trials = whole_number("trials", run.trials, 1, MAX_TRIALS)
        return cls(trials, checked_seed(run.seed), run.checkpoint, run.progress, threads)

    def open_checkpoint(self, study: str) -> Checkpoint:
        require_same_study(study)
        return Checkpoint(self.checkpoint, study, writes=jax.process_index() == 0)


def block_size(bytes_a_trial: int) -> int:
    """Trials at once: on a CPU what stays in a core's cache, elsewhere enough to fill the device."""
    budget, least, most = (2**20, 32, 256) if runs_on_cpu() else (2**28, 32, 2**14)
    return int(np.clip(1 << max(budget // bytes_a_trial, 1).bit_length() - 1, least, most))


def shared_block(block: int, trials: int) -> int:
    """`block`, or less where that would leave one of several accelerators with no trials."""
    if runs_on_cpu():
        return block
    return min(block, math.ceil(trials / jax.device_count() / 32) * 32)


def _workers(threads: int | None) -> list[jax.Device]:
    """A device for each thread. Two threads a GPU keep its queue full."""
    devices = jax.local_devices(backend=default_device().platform)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = threads or (max(cores, len(devices)) if runs_on_cpu() else 2 * len(devices))
    return [devices[thread % len(devices)] for thread in range(threads)]


class Blocked(Protocol):
    """What is fixed when a block is compiled. It must be hashable."""

    @property
    def block(self) -> int:
        """The number of trials in a block."""


@cached_jit(static=("block", "program"), cpu_options=_CPU_OPTIONS)
def _tally(
    block: Callable[..., ArrayLike], program: Blocked, job: object, first: ArrayLike, last: ArrayLike
) -> ArrayLike:
    return block(program, job, first, last)


@dataclass(frozen=True)
class Work:
    """Jobs of one shape, each to be simulated `run.trials` times. `name` tells it apart in a checkpoint.

    `block(program, job, first, last)` gives a tally. If it is not to be `compiled`, it is plain Python, which
    runs on the caller's thread alone.
    """

    name: str
    block: Callable[..., ArrayLike]
    program: Blocked
    jobs: Sequence[object]
    tally_shape: tuple[int, ...]
    compiled: bool = True


def _round(done: int, blocks: int, trials: int, work: Work) -> tuple[list[tuple[int, int]], int]:
    """The next blocks as (job, first trial), and the trials done after them, counted over all jobs."""
    units: list[tuple[int, int]] = []
    while len(units) < blocks and done < len(work.jobs) * trials:
        job, first = divmod(done, trials)
        units.append((job, first))
        done += min(work.program.block, trials - first)
    return units, done


def _simulate(
    work: Work, units: list[tuple[int, int]], run: Run, jobs: range, bar: ProgressBar
) -> np.ndarray:
    """The tallies of these blocks, for each of `jobs`."""
    queue, lock = deque(units), threading.Lock()
    tallies = np.zeros((len(jobs), *work.tally_shape), np.int64)

    block = partial(_tally, work.block) if work.compiled else work.block

    def drain(device: jax.Device | None) -> None:
        held, inputs = None, None
        with jax.enable_x64():
            while True:
                with lock:
                    if not queue:
                        return
                    job, first = queue.popleft()
                if job != held:
                    held, inputs = job, jax.device_put(work.jobs[job], device) if device else work.jobs[job]
                tally = np.asarray(block(work.program, inputs, np.uint32(first), np.uint32(run.trials)))
                with lock:
                    tallies[job - jobs.start] += tally
                    bar.update(min(work.program.block, run.trials - first) * jax.process_count())

    if not work.compiled:
        drain(None)
        return tallies
    workers = _workers(run.threads)
    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            list(pool.map(drain, workers))
        finally:
            with lock:
                queue.clear()
    return tallies


def tallies_of(work: Work, run: Run, checkpoint: Checkpoint) -> np.ndarray:
    """Each job's tally over all trials. Every host returns the same."""
    if (counts := len(work.jobs) * math.prod(work.tally_shape)) > MAX_TALLIES:
        raise InputError(
            f"Counting how these trials end at each size and look takes {counts:,} numbers, above the limit "
            f"of {MAX_TALLIES:,}. Give fewer looks or scenarios, or split the table into several calls."
        )
    host, hosts = jax.process_index(), jax.process_count()
    done, tallies = checkpoint.load(work.name, (len(work.jobs), *work.tally_shape))
    if hosts > 1:
        require_same_study(f"{work.name} in blocks of {work.program.block}")
        done, tallies = (
            int(sum_over_hosts(np.array(done * (host == 0)))),
            sum_over_hosts(tallies * (host == 0)),
        )
    total, blocks, state = len(work.jobs) * run.trials, _FIRST_ROUND * hosts, (done, tallies)
    with progress_bar(total, "Simulating trials", run.progress if host == 0 else False) as bar:
        bar.update(done)
        try:
            while state[0] < total:
                started = time.monotonic()
                units, done = _round(state[0], blocks, run.trials, work)
                jobs = range(units[0][0], units[-1][0] + 1)
                added = sum_over_hosts(_simulate(work, units[host::hosts], run, jobs, bar))
                tallies = state[1].copy()
                tallies[jobs.start : jobs.stop] += added
                # One assignment, so that an interrupt cannot part the count from its tallies.
                state = (done, tallies)
                checkpoint.save(work.name, *state, now=False)
                slow_hosts = sum_over_hosts(np.array(int(time.monotonic() - started > _ROUND_SECONDS / 2)))
                blocks *= 1 if slow_hosts else 2
        finally:
            checkpoint.save(work.name, *state, now=True)
    return state[1]
