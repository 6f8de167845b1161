"""The arms to simulate, as the chance that a patient is analysed in each category."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from dahjax.analysis.histogram import Histogram
from dahjax.analysis.registry import ResolvedTest
from dahjax.errors import InputError
from dahjax.models.strata import strata_of
from dahjax.runtime.compiling import cached_jit
from dahjax.trials.design.categories import checked_categories, days_of, odds_shifted
from dahjax.trials.design.design import Design, Statistic
from dahjax.trials.design.option import Chances
from dahjax.trials.engine.checkpoint import fingerprint

# Each control arm as it was given, with its treated arms. Built only for an option that asks.
Models = Callable[[], Sequence[tuple[object, Sequence[object]]]]


def treatments_of(treated: object) -> dict[str, object]:
    """The treated arms by name: one arm, a list of arms or a dict of them. A list of numbers is one arm."""
    if isinstance(treated, Mapping) and treated:
        return {str(name): arm for name, arm in treated.items()}
    if isinstance(treated, list | tuple) and treated and not isinstance(treated[0], Real | str | Array):
        return {str(number): arm for number, arm in enumerate(treated, 1)}
    return {"treated": treated}


@dataclass(frozen=True)
class Scenarios:
    """Control arms, each with its treated arms. The first of those is the null hypothesis.

    With several treatments, each control arm is there once for each of them, in adjacent rows.
    """

    chances: Chances
    shares: np.ndarray  # (stratum)
    models: Models

    @classmethod
    def of_pair(cls, design: Design, control: object, treated: object, *, null: bool = True) -> "Scenarios":
        first, arms = checked_categories("control", control, design.cells), treatments_of(treated)
        shares, tables = np.asarray(strata_of(control)[1], float), []
        for name, arm in arms.items():
            tables.append(
                checked_categories(name if name == "treated" else f"Treatment {name}", arm, design.cells)
            )
            labels = getattr(control, "labels", None), getattr(arm, "labels", None)
            if labels[0] != labels[1] or not np.allclose(shares, strata_of(arm)[1], rtol=0, atol=1e-6):
                raise InputError(
                    "The arms have different strata or shares, but a trial randomises within strata. "
                    "Give both the same, as control.shift(...) does."
                )
            if first.shape != tables[-1].shape:
                windows = [days_of(design.cells, table.shape[-1]).max() for table in (first, tables[-1])]
                raise InputError(
                    f"The arms have windows of {windows[0]} and {windows[1]} days. Give them one."
                )
        models = [(control, [arm]) for arm in arms.values()]
        controls = np.stack([first] * len(arms))
        return cls.of_tables(design, controls, np.stack(tables)[:, None], shares, lambda: models, null=null)

    @classmethod
    def of_tables(
        cls,
        design: Design,
        controls: np.ndarray,
        treated: np.ndarray,
        shares: ArrayLike,
        models: Models,
        *,
        null: bool = True,
    ) -> "Scenarios":
        """From the chances by (control arm, [treated arm], stratum, category), before any option acts.

        Without `null`, the control arm stands in for a null hypothesis that nothing will simulate.
        """
        weights = np.asarray(shares, float) / np.sum(shares)
        nulls = np.stack([_null_arm(design, control, weights) for control in controls]) if null else controls
        chances = design.chances(
            controls[:, None], np.concatenate([nulls[:, None], treated], axis=1), weights
        )
        return cls(chances, weights, models)

    @cached_property
    def control(self) -> np.ndarray:
        """(control arm, 1 or treated arm, stratum, category)"""
        return self.chances.control * self.chances.control_kept

    @cached_property
    def treated(self) -> np.ndarray:
        """(control arm, treated arm, stratum, category)"""
        return self.chances.treated * self.chances.treated_kept

    def drift(self, design: Design) -> float:
        """E[z] / √(patients enrolled) in a very large trial: of the first control arm and its last effect."""
        rows = range(len(design.ratios))
        drifts = np.array(
            [self.plain_drift(design, self.control[row, -1], self.treated[row, -1], row) for row in rows]
        )
        return float(
            reduce(lambda found, option: option._drift(design, self, found), design.options, drifts)[0]
        )

    def plain_drift(
        self, design: Design, control: np.ndarray, treated: np.ndarray, treatment: int = 0
    ) -> float:
        """Of the test alone, from chances by (stratum, category)."""
        # A user's test gives a p-value, which would underflow in a huge trial.
        n = 1e7 if design.built_in else 1e3
        sizes = np.array([1, design.ratios[treatment]]) * n / (1 + sum(design.ratios))
        with jax.enable_x64():
            z = _expected_z.unoptimised(Statistic(design.test), control, treated, self.shares, sizes)
        return float(z) / n**0.5

    def unit_variances(self, design: Design) -> np.ndarray:
        """The large-sample variance of the test's estimate, times the patients, by (arm, scenario)."""
        n = 1e9
        arms = (
            Histogram(np.cumsum(self.shares @ arm, axis=-1) * share * n)
            for arm, share in zip((self.control, self.treated), design.shares, strict=True)
        )
        with jax.enable_x64():
            return np.asarray(_variance(design.test, *arms)) * n

    def fingerprint(self, design: Design) -> str:
        test: list[object] = [[design.test.name, *design.test.settings], np.array(0)]
        if not design.built_in:
            # A user's function is known by its program and a result, since its name says nothing.
            arm = self.control[0, 0]
            with jax.enable_x64():
                program = _expected_z.lower(
                    Statistic(design.test), arm, arm, self.shares, np.ones(2)
                ).as_text()
            test += [program, np.array(self.drift(design))]
        plan = [*design.ratios, design.alpha, design.fractions]
        control = self.control[:, 0] if self.control.shape[1] == 1 else self.control
        options = [part for option in design.options for part in option._identity(design, self)]
        return fingerprint(control, self.treated, self.shares, *test, plan, *options)


def drift_of(design: Design, control: object, treated: object) -> float:
    """E[z] / √(patients enrolled) in a very large trial of these arms, with every option of the design."""
    names = list(treatments_of(treated))
    if len(names) > 1:
        design = Design.checked(names, **design.keywords)
    return Scenarios.of_pair(design, control, treated, null=False).drift(design)


@cached_jit(static="statistic")
def _expected_z(statistic: Statistic, control: Array, treated: Array, shares: Array, sizes: Array) -> Array:
    arms = zip((control, treated), sizes, strict=True)
    return statistic(*(jnp.cumsum(chances, axis=-1) * shares[:, None] * size for chances, size in arms))


@cached_jit(static="test")
def _variance(test: ResolvedTest, control: Histogram, treated: Histogram) -> Array:
    return test.contrast(control, treated).variance


def _null_arm(design: Design, control: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The control arm itself, or for non-inferiority one whose odds are shifted to lie on the margin."""
    margin = design.test.settings.null_effect
    if margin is None:
        return control
    bracket = np.array([-12.0, 12.0])
    for _ in range(6):
        grid = np.linspace(bracket[0], bracket[1], 33)
        pmfs = shares @ odds_shifted(control, grid)
        whole = np.broadcast_to(shares @ control, pmfs.shape)
        above = design.test.true_effect(whole, pmfs, allocation=design.allocation) >= margin
        crossings = np.flatnonzero(above[1:] & ~above[:-1])
        if not crossings.size:
            raise InputError("No arm can differ from this control arm by the margin. Give a smaller margin.")
        bracket = grid[crossings[0] : crossings[0] + 2]
    return odds_shifted(control, bracket.mean(keepdims=True))[0]
