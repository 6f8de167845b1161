"""From the `(terms | group)` in a part's formulas to its rows by cluster."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dahjax.errors import InputError
from dahjax.fitting.optimiser.scaled_regression import orthonormalising
from dahjax.fitting.parts.part_fit import PartFit, pose
from dahjax.fitting.parts.part_outcome import Outcome
from dahjax.fitting.random_effects.clustered_rows import ClusteredRows
from dahjax.formulas.matrices import Design

MAX_EFFECTS = 12
_RANK_TOLERANCE = 1e-10


def group_of(parts: Iterable[PartFit]) -> str | None:
    """The one column by which the parts' effects vary, if any."""
    formulas = (design.formula for part in parts for design in part._designs.values())
    groups = list(dict.fromkeys(formula.group for formula in formulas if formula.group))
    if len(groups) > 1:
        raise InputError(
            f"The random effects vary by {' and by '.join(groups)}, but a fit has one grouping column. Keep "
            "the one with more clusters, and make the other a fixed factor."
        )
    return groups[0] if groups else None


def _tells_variances_apart(basis: np.ndarray, cluster: np.ndarray) -> bool:
    """Whether every change in the effects' covariance changes that of some cluster's linear predictors.

    If not, the likelihood has a curved ridge, which the Hessian at one point cannot reliably show.
    """
    size = basis.shape[1]
    products = np.array([[np.bincount(cluster, first * second) for first in basis.T] for second in basis.T])
    products /= np.maximum(np.trace(products), 1)[None, None]
    gram = np.einsum("acj,bdj->abcd", products, products)
    symmetric = (gram + gram.swapaxes(2, 3)).reshape(size**2, size**2)
    return bool(np.linalg.matrix_rank(symmetric, rtol=_RANK_TOLERANCE) == size * (size + 1) // 2)


@dataclass(frozen=True)
class Terms:
    """A part with random terms. `transforms` lead from orthonormal effects to those of the formula."""

    outcome: Outcome
    fitted: PartFit
    designs: dict[str, Design]
    transforms: list[np.ndarray]
    rows: ClusteredRows

    @classmethod
    def of(cls, outcome: Outcome, fitted: PartFit, cluster: np.ndarray) -> "Terms":
        """`cluster` has a number for each row of the pilot."""
        designs, transforms, bases = {}, [], {}
        for number, (parameter, fixed) in enumerate(fitted._designs.items()):
            if fixed.formula.random is None:
                continue
            where = f"'{fixed.formula}', for {parameter} of the {outcome.part} part,"
            if not 1 < len(np.unique(cluster[outcome.rows])) < len(outcome.rows):
                raise InputError(
                    f"{where} needs two or more clusters, and more patients than clusters. "
                    "Drop the random term."
                )
            design = designs[parameter] = outcome.design(fixed.formula.random)
            if not 0 < len(design.names) <= MAX_EFFECTS:
                raise InputError(
                    f"{where} has {len(design.names)} random effects. Give 1 to {MAX_EFFECTS}, as in "
                    "'(1 | hospital)'."
                )
            matrix = outcome.matrix(design)
            transforms.append(orthonormalising(matrix, np.ones(len(matrix))))
            if transforms[-1].shape[1] < len(design.names):
                aliased = design.names[transforms[-1].any(axis=1).argmin()]
                raise InputError(
                    f"{where} has the random term {aliased}, which is constant or a combination of the "
                    "others in this part's patients. Leave it out."
                )
            bases[number] = matrix @ transforms[-1]
            if not _tells_variances_apart(bases[number], cluster[outcome.rows]):
                raise InputError(
                    f"{where} has variances that these data cannot tell apart, as when a covariate is "
                    "constant within every cluster. Keep only slopes of covariates that vary within clusters."
                )
        problem = pose(outcome, fitted._response, fitted._designs)
        rows = ClusteredRows(problem, cluster[outcome.rows], cluster.max() + 1, bases, outcome.weights)
        return cls(outcome, fitted, designs, transforms, rows)

    @property
    def point(self) -> np.ndarray:
        """The coefficients of `fitted`, in the optimiser's coordinates."""
        transform = self.rows.problem.transform
        return np.linalg.solve(*(each[transform.any(axis=1)] for each in (transform, self.fitted._estimates)))

    @property
    def inside(self) -> np.ndarray:
        """Coefficients near those, away from any boundary."""
        return self.rows.problem.start_near(self.rows.problem.etas(self.point))
