"""A fitted model, and all that can be asked of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dahjax.errors import FitError
from dahjax.fitting.assembly import Assembly
from dahjax.fitting.parts import PartFit, coefficient_table
from dahjax.fitting.population import average_model, with_fixed
from dahjax.limits import number_between
from dahjax.models.base import Model


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model fitted to a pilot by maximum likelihood."""

    name: str
    warnings: tuple[str, ...]
    _assembly: Assembly
    _patients: pd.DataFrame
    _columns: tuple[str, ...]

    @property
    def window(self) -> int:
        return self._assembly.window

    @property
    def min_stay(self) -> int | str:
        return self._assembly.min_stay

    @property
    def parts(self) -> dict[str, PartFit]:
        return dict(self._assembly.parts)

    @property
    def converged(self) -> bool:
        return all(part.converged for part in self.parts.values())

    @property
    def log_likelihood(self) -> float:
        return sum(part.log_likelihood for part in self.parts.values())

    @property
    def n_parameters(self) -> int:
        return sum(part.n_parameters for part in self.parts.values())

    def gaic(self, penalty: float = 2) -> float:
        return -2 * self.log_likelihood + number_between("penalty", penalty, 0, np.inf) * self.n_parameters

    @property
    def coefficients(self) -> pd.DataFrame:
        return pd.concat([coefficient_table(p, 0.95) for p in self.parts.values()], ignore_index=True)

    def model(self, /, **fixed: Any) -> Model:
        return average_model(self._usable(), with_fixed(self._patients, fixed, self._columns))

    def _usable(self) -> Assembly:
        """The assembly, for any result that a fit which did not converge must not give."""
        for part in self.parts.values():
            if not part.converged:
                raise FitError(
                    f"The {part.name} part did not converge ({part.status}), so the fit gives no results. "
                    "Try fewer terms or a simpler family."
                )
        return self._assembly
