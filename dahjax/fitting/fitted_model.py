"""A fitted model, and all that can be asked of it."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dahjax.data.cells.deaths import LAST_KNOWN_DAY
from dahjax.data.components import ENDED_EARLY
from dahjax.data.findings import counted
from dahjax.data.follow_up import weights_of
from dahjax.errors import FitError, InputError
from dahjax.fitting.coefficient_tables import Block, Summary, coefficient_blocks, part_table
from dahjax.fitting.parts.cohort import Cohort
from dahjax.fitting.parts.part_fit import PartFit, checked_penalty, coefficient_table
from dahjax.fitting.parts.part_outcome import LINK_COLUMNS, OUTCOME_COLUMNS
from dahjax.fitting.prediction.intracluster import intracluster_correlation
from dahjax.fitting.prediction.patient_models import Assembly, patterns
from dahjax.fitting.prediction.per_patient import draw_outcomes, predict
from dahjax.fitting.prediction.population import (
    average_model,
    checked_patients,
    require_covariate,
    strata_of,
    with_fixed,
)
from dahjax.fitting.prediction.treatment_effect import TreatmentEffect, treatment_effect
from dahjax.fitting.random_effects.variance_tables import mode_table, random_effect_blocks, variance_table
from dahjax.fitting.storage.save_fit import to_json
from dahjax.limits import MAX_ROWS, checked_seed, number_between, whole_number
from dahjax.models.base import Model
from dahjax.models.strata import Strata
from dahjax.runtime.printing import Printable
from dahjax.runtime.writing import write_atomically


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Printable):
    """A model fitted to a pilot by maximum likelihood. `selection` is the path that `select` took to it.

    Wherever a method takes `**fixed`, such as `treatment=0`, every patient is given those covariates.
    """

    name: str
    warnings: tuple[str, ...]
    _assembly: Assembly
    _patients: pd.DataFrame
    _columns: tuple[str, ...]
    selection: pd.DataFrame | None = None
    _source: Cohort | None = field(default=None, kw_only=True)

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
        shared = self._assembly.clustering.gain if self._assembly.clustering else 0
        return sum(part.log_likelihood for part in self.parts.values()) + shared

    @property
    def n_parameters(self) -> int:
        shared = self._assembly.clustering.n_parameters if self._assembly.clustering else 0
        return sum(part.n_parameters for part in self.parts.values()) + shared

    @property
    def has_outcomes(self) -> bool:
        """False for a loaded fit, which cannot be checked against its pilot or resampled."""
        return self._source is not None

    def gaic(self, penalty: float = 2) -> float:
        """−2·log-likelihood + `penalty`·parameters. A penalty of 2 gives the AIC, and log(n) the BIC."""
        return -2 * self.log_likelihood + checked_penalty(penalty) * self.n_parameters

    @property
    def coefficients(self) -> pd.DataFrame:
        """Estimates on the link scale with Wald inference, and a `note` on any that has none."""
        return self._coefficients(0.95)

    @property
    def random_effects(self) -> pd.DataFrame | None:
        """The SDs and correlations of the random effects, with 95% intervals. None if there are none."""
        return variance_table(self._assembly.clustering) if self._assembly.clustering else None

    @property
    def cluster_effects(self) -> pd.DataFrame | None:
        """Each cluster's random effects on the link scale: their conditional modes, and SDs about those."""
        return mode_table(self._assembly.clustering) if self._assembly.clustering else None

    @cached_property
    def icc(self) -> float | None:
        """The correlation of two patients' DAH in a cluster, for `Clusters`. None without random effects."""
        clustering = self._assembly.clustering
        return intracluster_correlation(self._usable(), clustering, self._patients) if clustering else None

    def summary(self, *, level: float = 0.95) -> Summary:
        """The printed table with intervals at `level`."""
        level = number_between("level", level, 0, 1)
        return Summary(self._coefficients(level), level, self._blocks(level))

    def model(self, /, **fixed: object) -> Model:
        """The model of a patient drawn at random from the pilot.

        It averages over random effects, unless `fixed` names one of the pilot's clusters.
        """
        table = with_fixed(self._patients, fixed, self._columns)
        return average_model(self._usable(), self._usable().within_clusters(table, fixed))

    def strata(self, by: str, /, **fixed: object) -> Strata:
        """A model for each value of the column `by`, with its share of the pilot's patients."""
        require_covariate(by, self._columns)
        table = with_fixed(self._patients, fixed, self._columns)
        members = strata_of(table, by, fixed)
        table = self._usable().within_clusters(table, [by, *fixed])
        models = {label: average_model(self._usable(), table.iloc[rows]) for label, rows in members.items()}
        return Strata(models, shares=[weights_of(table)[rows].sum() for rows in members.values()])

    def predict(
        self, patients: pd.DataFrame | None = None, /, *, kind: str = "summary", **fixed: object
    ) -> pd.DataFrame:
        """A row for each of `patients`, by default the pilot's.

        "summary" gives the mean, median and quartiles of DAH and the chance that it is 0; "pmf" gives the
        chance of each number of days; "parameters" gives each part's parameters on their own scales.
        """
        return predict(
            self._usable(), self._table(self._patients if patients is None else patients, fixed), kind
        )

    def simulate(self, patients: int | pd.DataFrame, /, *, seed: int = 0, **fixed: object) -> pd.DataFrame:
        """Simulated outcomes for a table of patients, or for a number drawn from the pilot's covariates.

        Random effects are drawn afresh, once a cluster, unless `fixed` names one of the pilot's clusters.
        """
        assembly, seed = self._usable(), checked_seed(seed)
        random = np.random.default_rng(seed)
        if not isinstance(patients, pd.DataFrame):
            size = whole_number("The number of patients", patients, 1, MAX_ROWS)
            distinct, inverse = patterns(self._patients, assembly.recorded)
            counts = np.bincount(inverse, weights_of(self._patients))
            drawn = random.choice(len(distinct), size, p=counts / counts.sum())
            patients = distinct.iloc[drawn].reset_index(drop=True)
        table = self._table(patients, fixed)
        complete = assembly.within_clusters(table, fixed)
        if assembly.clustering and assembly.clustering.group not in fixed:
            complete = assembly.clustering.drawn(table, random)
        outcomes = draw_outcomes(assembly, complete, seed)
        cohort = table.drop(
            columns=[*OUTCOME_COLUMNS, *LINK_COLUMNS, LAST_KNOWN_DAY, ENDED_EARLY], errors="ignore"
        ).assign(**outcomes)
        cohort.attrs = {}
        return cohort

    def treatment_effect(
        self, arm: str, /, *, control: object = None, treated: object = None, level: float = 0.95
    ) -> TreatmentEffect:
        """Mean and median DAH with all the pilot's patients `treated`, against all of them as `control`.

        An `arm` column of 0 and 1 needs neither value, and any other with two values needs one. Intervals are
        by the delta method. Each part's share of the difference in means is its Shapley value.
        """
        require_covariate(arm, self._columns)
        level = number_between("level", level, 0, 1)
        effect = treatment_effect(self._usable(), self._patients, arm, control, treated, level)
        selected = "The intervals take no account of the selection of terms."
        return effect if self.selection is None else replace(effect, warnings=(*effect.warnings, selected))

    def to_json(self) -> str:
        """The text that `save` writes."""
        return to_json(
            self.name, self._usable(), self._patients, self._columns, self.warnings, self.selection
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON for `load_fit`. It holds the pilot's values of the covariates used, but no outcomes."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"The path is {path!r}. Give the name of a file, such as 'fit.json'.")
        write_atomically(path, self.to_json())

    @property
    def _cohort(self) -> Cohort:
        if self._source is None:
            raise InputError("A loaded fit holds no outcomes. Fit the pilot again to check or resample it.")
        return self._source

    def _table(self, patients: object, fixed: dict[str, object]) -> pd.DataFrame:
        table = with_fixed(checked_patients(patients, ()), fixed, self._columns)
        return checked_patients(table, self._assembly.covariates)

    def _coefficients(self, level: float) -> pd.DataFrame:
        tables = [coefficient_table(part, level) for part in self.parts.values()]
        return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)

    def _blocks(self, level: float | None = None) -> list[Block]:
        stay = f"by {self.min_stay}" if isinstance(self.min_stay, str) else counted(self.min_stay, "day")
        has_icc = self.converged and self.icc is not None
        return [
            f"Fit of {self.name} to {counted(len(self._patients), 'patient')}: "
            f"window {counted(self.window, 'day')}, minimum stay {stay}",
            *coefficient_blocks(self.parts, self._coefficients(level or 0.95), level),
            *random_effect_blocks(self._assembly.clustering),
            *(
                [f"Two patients' DAH in one cluster have a correlation (icc) of {self.icc:.3g}."]
                if has_icc
                else []
            ),
            part_table(self.parts),
            f"Log-likelihood {self.log_likelihood:.3f} with {counted(self.n_parameters, 'parameter')}, "
            f"AIC {self.gaic():.3f}",
            *(f"Note: {warning}" for warning in self.warnings),
        ]

    def _usable(self) -> Assembly:
        """The assembly, for any result that a fit which did not converge must not give."""
        for part in self.parts.values():
            if not part.converged:
                raise FitError(
                    f"The {part.name} part did not converge ({part.status}), so the fit gives no results. "
                    "Try fewer terms or a simpler family."
                )
        return self._assembly


def checked_fit(fit: object) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Give the result of fit, select or fit_comparator.")
    return fit
