"""Random bits addressed by trial and patient, so that no result depends on how work is divided."""

from typing import TypeVar

import numpy as np
from jax import Array

Words = TypeVar("Words", np.ndarray, Array)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Words | tuple[Words, Words], first: Words, second: Words) -> tuple[Words, Words]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011) of two counters, on NumPy or JAX uint32 arrays.

    These are the bits of JAX's own generator. Its CPU form is a loop; unrolled, XLA fuses and vectorises it.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = first + schedule[0], second + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = ((second << np.uint32(bits)) | (second >> np.uint32(32 - bits))) ^ first
        first = first + schedule[group % 3]
        second = second + (schedule[(group + 1) % 3] + np.uint32(group))
    return first, second


def stream_keys(seed: int, arm: int, strata: int) -> np.ndarray:
    """(2, strata): an independent key for each stratum of an arm."""
    key = np.array([[seed >> 32], [seed & 0xFFFFFFFF]], np.uint32)
    return np.stack(threefry(key, np.full(strata, arm, np.uint32), np.arange(strata, dtype=np.uint32)))
