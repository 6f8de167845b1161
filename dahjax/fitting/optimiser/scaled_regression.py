"""One part's regression as the optimiser wants it: rows merged, columns orthonormal, shapes padded."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dahjax.fitting.optimiser.compiled_newton import (
    BATCH,
    Regression,
    batch_size,
    padded_shape,
    run,
)
from dahjax.fitting.optimiser.family_likelihoods import Response
from dahjax.fitting.optimiser.newton import CONVERGED, Minimum
from dahjax.fitting.optimiser.other_optimisers import fit_batch_by
from dahjax.fitting.optimiser.row_derivatives import derivatives_at
from dahjax.fitting.optimiser.stepped_newton import minimise_together
from dahjax.runtime.progress import progress_bar

if TYPE_CHECKING:
    from optax import GradientTransformation

_ALIASED = 1e-10
_INTERIOR = 5.0
_SAME_MAXIMUM = 1e-4
_FLAT = 1e-4
_MANY_ROWS = 1024
_CELLS_TOGETHER, _FEW = 2**18, 6  # Cells of the design, and predictors, for algebra in NumPy.
_SLOW, _MOST_TO_SCATTER = 32, 100  # Coefficients. Beyond the second, scattered starts would take hours.
_SCATTERED_ROUNDS, _PATIENCE = 12, 4
_SCATTER = np.linspace(0.5, 2.5, BATCH)
_RIVAL = (1e-3, 2)  # How far below the best log-likelihood another maximum is distinct, and yet plausible.
_SCANT, _AMPLE = 10, 50  # Patients a coefficient.


class Solution(NamedTuple):
    """One result of the optimiser, in the orthonormal coordinates."""

    point: np.ndarray
    log_likelihood: float
    hessian: np.ndarray
    status: int
    several_maxima: bool = False


def distinct_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of one copy of each distinct row, in sorted order, and the copy that each row matches."""
    order = np.lexsort(matrix.T[::-1])
    ordered = matrix[order]
    new = np.ones(len(matrix), bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    inverse = np.empty(len(matrix), int)
    inverse[order] = np.cumsum(new) - 1
    return order[new], inverse


def orthonormalising(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """T such that `matrix @ T` has orthogonal columns of unit mean square. An aliased column's row is 0."""
    scaled = matrix * np.sqrt(weights / max(weights.sum(), 1))[:, None]
    norms = np.linalg.norm(scaled, axis=0)
    kept = np.flatnonzero(norms > 0)
    while True:
        triangle = np.linalg.qr(scaled[:, kept] / norms[kept], mode="r")
        dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _ALIASED)
        if not dependent.size and len(triangle) == len(kept):
            break
        kept = np.delete(kept, dependent[0] if dependent.size else len(triangle))
    transform = np.zeros((matrix.shape[1], len(kept)))
    transform[kept] = np.linalg.inv(triangle) / norms[kept, None]
    return transform


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """SciPy's takes a tenth of a second to import."""
    return np.block(
        [
            [one if i == j else np.zeros((len(one), other.shape[1])) for j, other in enumerate(blocks)]
            for i, one in enumerate(blocks)
        ]
    )


class Problem:
    """The regression of `y` on `0..limit`, with one design matrix for each of the response's parameters."""

    def __init__(
        self,
        response: Response,
        y: np.ndarray,
        limit: np.ndarray,
        matrices: Sequence[np.ndarray],
        weights: np.ndarray | None = None,
        optimiser: "GradientTransformation | None" = None,
    ):
        self.response = response
        self._optimiser = optimiser
        # Sorted by y, most blocks of rows end their recurrence after a few days.
        first, self.row_of_patient = distinct_rows(np.column_stack([y, limit, *matrices]))
        self.y, self.limit = y[first], limit[first]
        self.weights = np.bincount(self.row_of_patient, weights, len(first)).astype(float)
        transforms = [orthonormalising(matrix[first], self.weights) for matrix in matrices]
        self.bases = [matrix[first] @ change for matrix, change in zip(matrices, transforms, strict=True)]
        self.transform = block_diagonal(transforms)
        self.owner = np.repeat(np.arange(len(matrices)), [basis.shape[1] for basis in self.bases])
        # Newton's steps are then taken in NumPy. With covariates, the compiled loop is up to twice as quick.
        is_small = len(self.owner) > 0 and len(first) <= _MANY_ROWS and response.predictors <= _FEW
        self.stepped = is_small and not optimiser and all(basis.shape[1] <= 1 for basis in self.bases)

    @cached_property
    def _data(self) -> Regression:
        return self._padded()

    def _padded(self, kept: np.ndarray | slice = slice(None)) -> Regression:
        """The `kept` rows, in the shape that holds them all."""
        rows, used = len(self.y[kept]), len(self.owner)
        blocks, block, width = padded_shape(len(self.y), used)
        basis = np.zeros((blocks * block, width))
        basis[:rows, :used] = np.hstack(self.bases)[kept]
        y, limit = np.zeros(blocks * block, np.int32), np.ones(blocks * block, np.int32)
        y[:rows], limit[:rows] = self.y[kept], self.limit[kept]
        owner = np.zeros((self.response.predictors, width))
        owner[np.array(self.response.slots)[self.owner], np.arange(used)] = 1
        rowwise = (each.reshape(blocks, block, *each.shape[1:]) for each in (basis, y, limit))
        return Regression._make([*rowwise, owner, np.int32(-(-rows // block)), self.response.variant])

    def etas(self, point: np.ndarray) -> list[np.ndarray]:
        """Each parameter's linear predictor, for each merged row."""
        return [basis @ point[self.owner == k] for k, basis in enumerate(self.bases)]

    def scores(self, point: np.ndarray) -> np.ndarray:
        """(merged rows, coefficients): the gradient of one patient's log-likelihood."""
        etas = np.column_stack(self.etas(point))
        slopes = derivatives_at(self.response, etas, self.y, self.limit, order=1)[1]
        return slopes[:, self.owner] * np.hstack(self.bases)

    def start_near(self, etas: Sequence[np.ndarray | float]) -> np.ndarray:
        """The point whose linear predictors are nearest to `etas`, pulled in from any boundary.

        The likelihood is flat out there, so a start on a boundary could never learn that it should leave.
        """
        shares = self.weights / max(self.weights.sum(), 1)
        inside = (np.clip(eta, -_INTERIOR, _INTERIOR) for eta in etas)
        return np.concatenate([(shares * eta) @ basis for eta, basis in zip(inside, self.bases, strict=True)])

    def default_starts(self) -> np.ndarray:
        starts = self.response.starts(self.y, self.limit, self.weights)
        return np.stack([self.start_near(etas) for etas in starts])

    def minimise(self, starts: np.ndarray, weights: np.ndarray | None = None) -> Minimum:
        """A result for each start, with the pilot's row weights or a row of `weights` for each."""
        if self.stepped:
            return self._minimise_small(starts, self.weights if weights is None else weights)
        fit = partial(run, self.response.kernel)
        if self._optimiser:
            fit = partial(fit, program=partial(fit_batch_by, optimiser=self._optimiser))
        if weights is not None and len(self.y) > _MANY_ROWS:
            # A resample leaves out a third of the patients, whose rows then need no arithmetic.
            pairs = zip(np.broadcast_to(weights, (len(starts), len(self.y))), starts, strict=True)
            results = [fit(self._padded(own > 0), own[None, own > 0], start[None]) for own, start in pairs]
        else:
            weights = np.broadcast_to(
                self.weights if weights is None else weights, (len(starts), len(self.y))
            )
            size = batch_size(self._data)
            chunks = [slice(first, first + size) for first in range(0, len(starts), size)]
            results = [fit(self._data, weights[chunk], starts[chunk]) for chunk in self._shown(chunks)]
        return Minimum._make(map(np.concatenate, zip(*results, strict=True)))

    def _minimise_small(self, starts: np.ndarray, weights: np.ndarray) -> Minimum:
        weights = np.broadcast_to(weights, (len(starts), len(self.y)))
        fit = partial(minimise_together, self.response, self.y, self.limit, np.hstack(self.bases), self.owner)
        size = max(_CELLS_TOGETHER // max(len(self.y) * len(self.owner), 1), 1)
        chunks = [slice(first, first + size) for first in range(0, len(starts), size)]
        results = [fit(weights[chunk], starts[chunk]) for chunk in chunks]
        return Minimum._make(map(np.concatenate, zip(*results, strict=True)))

    def _shown(self, chunks: Sequence[slice]) -> Iterator[slice]:
        """With progress on a terminal, if there are so many coefficients that a start takes seconds."""
        if len(self.owner) <= _SLOW:
            yield from chunks
            return
        with progress_bar(len(chunks), f"Fitting {len(self.owner)} coefficients", None) as bar:
            for chunk in chunks:
                yield chunk
                bar.update()

    def solutions(self, starts: np.ndarray) -> list[Solution]:
        point, value, hessian, status, _ = map(np.asarray, self.minimise(starts))
        return list(map(Solution, point, (-value).tolist(), hessian, status.tolist()))

    def solve(self, *extra_starts: np.ndarray) -> Solution:
        """The best of several starts, and of scattered ones too if there is any sign of a second maximum."""
        starts = self.default_starts()
        found = self.solutions(np.vstack([starts, *extra_starts]))
        best = best_of(found)
        agreed = all(abs(each.log_likelihood - best.log_likelihood) < _SAME_MAXIMUM for each in found)
        if self.response.concave or (agreed and best.status == CONVERGED and self._is_well_determined(best)):
            return best
        if self._optimiser and best.status != CONVERGED:
            return best  # The optimiser is at fault, and not the starts.
        if len(best.point) > _MOST_TO_SCATTER:
            return best._replace(several_maxima=_is_rivalled(best, found))
        random, fruitless = np.random.default_rng(0), 0
        for attempt in range(_SCATTERED_ROUNDS):
            centres = np.tile([self.start_near(self.etas(best.point)), starts[0]], (BATCH // 2, 1))
            # Every other round goes further, for maxima that lie on another boundary.
            scatter = _SCATTER[:, None] + 1.5 * (attempt % 2)
            found += self.solutions(centres + random.normal(size=centres.shape) * scatter)
            previous, best = best, best_of(found)
            fruitless = (fruitless + 1) * (best.log_likelihood < previous.log_likelihood + _SAME_MAXIMUM)
            rivalled = _is_rivalled(best, found)
            if fruitless >= (_PATIENCE if rivalled or self.weights.sum() < _SCANT * len(best.point) else 1):
                break
        return best._replace(several_maxima=rivalled)

    def _is_well_determined(self, solution: Solution) -> bool:
        """Covariates need many patients. A constant parameter on its boundary is no sign of trouble."""
        size, constants = len(solution.point), sum(basis.shape[1] <= 1 for basis in self.bases)
        weak = int(np.sum(np.linalg.eigvalsh(solution.hessian) < 1))
        return constants == len(self.bases) or (
            float(self.weights.sum()) > _AMPLE * size and weak <= constants
        )

    def flat_directions(self, solution: Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Hessian's eigenvalues and vectors, and which have no information.

        A direction is flat if the standard error along it is over 100 on some patient's link scale. Its
        eigenvalue is raised to that threshold.
        """
        curvature, axes = np.linalg.eigh(solution.hessian)
        moves = [basis @ axes[self.owner == k] for k, basis in enumerate(self.bases)]
        threshold = _FLAT * np.max([np.abs(move).max(axis=0, initial=0) for move in moves], axis=0) ** 2
        return np.maximum(curvature, threshold), axes, curvature < threshold


def _is_rivalled(best: Solution, found: Sequence[Solution]) -> bool:
    return any(_RIVAL[0] < best.log_likelihood - each.log_likelihood < _RIVAL[1] for each in found)


def best_of(solutions: Sequence[Solution]) -> Solution:
    """The highest likelihood. A point that did not converge wins only if it is clearly higher."""
    return max(solutions, key=lambda each: each.log_likelihood + _SAME_MAXIMUM * (each.status == CONVERGED))
