"""Newton's method with its algebra in NumPy, for fits without covariates, whose cost is compiling.

Only each row's derivatives are compiled. That takes half as long as the whole loop, and calls no LAPACK,
for which JAX imports SciPy. The fits advance together, so one call serves all that are unfinished.
"""

import numpy as np

from dahjax.fitting.optimiser.family_likelihoods import Response
from dahjax.fitting.optimiser.newton import (
    Minimum,
    NewtonState,
    newton_start,
    newton_update,
    unfinished,
    verdict,
)
from dahjax.fitting.optimiser.row_derivatives import derivatives_at


def minimise_together(
    response: Response,
    y: np.ndarray,
    limit: np.ndarray,
    basis: np.ndarray,
    owner: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
) -> Minimum:
    """Fit each pair of row weights and starting point. Column p of `basis` is of parameter `owner[p]`.

    Every product is taken fit by fit, so a result does not depend on the others in its batch.
    """
    owned = owner == np.arange(len(response.slots))[:, None]
    columns = owned[:, None, :] * basis

    def loss_derivatives(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        fit, row = np.nonzero(weights)
        etas = basis @ (points[:, :, None] * owned.T)
        values, slope, curvature = (np.zeros(weights.shape + owned.shape[:1] * order) for order in range(3))
        if row.size:  # A resample may leave a part with no patients.
            found = derivatives_at(response, etas[fit, row], y[row], limit[row])
            for every, weighed in zip((values, slope, curvature), found, strict=True):
                every[fit, row] = (weighed.T * -weights[fit, row]).T
        hessian = sum(
            own.T @ (curvature[:, :, k] @ owned.astype(float) * basis) for k, own in enumerate(columns)
        )
        return values.sum(axis=1), ((basis.T @ slope) * owned.T).sum(axis=2), np.asarray(hessian)

    points, iterations = starts.astype(float), np.zeros(len(starts), np.int32)
    state = NewtonState._make(map(np.array, newton_start(points)))
    with np.errstate(all="ignore"):  # A step to where the loss is not finite is refused.
        while (active := np.flatnonzero(unfinished(state, iterations))).size:
            value, gradient, hessian = loss_derivatives(points[active], weights[active])
            before = NewtonState._make(each[active] for each in state)
            updates, after = newton_update(gradient, before, points[active], value=value, hessian=hessian)
            points[active] += updates
            iterations[active] += 1
            for every, some in zip(state, after, strict=True):
                every[active] = some
    return verdict(state, iterations)
