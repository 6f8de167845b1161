"""Several hosts as one, through `jax.distributed`."""

import hashlib
import os

import jax
import numpy as np

from dahjax.errors import InputError


def join_hosts() -> None:
    """Connect this process to the others of its job. Call it before any other use of JAX.

    SLURM and Open MPI are detected. Elsewhere set JAX_COORDINATOR_ADDRESS, DAHJAX_PROCESSES (how many)
    and DAHJAX_PROCESS (this one's number, from 0).
    """
    # That service would swallow SIGTERM, and wait for calls that only a training loop makes.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        if "DAHJAX_PROCESSES" in os.environ:
            jax.distributed.initialize(
                num_processes=int(os.environ["DAHJAX_PROCESSES"]),
                process_id=int(os.environ.get("DAHJAX_PROCESS", "")),
                cluster_detection_method="deactivate",
            )
        else:
            jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the other processes ({error}). Start them with srun or mpirun, or set "
            "JAX_COORDINATOR_ADDRESS, DAHJAX_PROCESSES and DAHJAX_PROCESS in each."
        ) from error


def _from_each_host(values: np.ndarray) -> np.ndarray:
    if jax.process_count() == 1:
        return values[None]
    from jax.experimental.multihost_utils import process_allgather

    try:
        with jax.enable_x64():
            return np.asarray(process_allgather(values.ravel())).reshape(-1, *values.shape)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(f"Another process has stopped or cannot be reached ({error}).") from error


def sum_over_hosts(values: np.ndarray) -> np.ndarray:
    return _from_each_host(values).sum(0)


def require_same_study(description: str) -> None:
    digests = _from_each_host(np.frombuffer(hashlib.sha256(description.encode()).digest(), np.int32))
    if np.any(digests != digests[:1]):
        raise InputError(
            "The processes were given different studies or different kinds of device. "
            "Run the same command, with the same files and seed, on every host."
        )
