"""What an option of a design can do. An option overrides the few methods that concern it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from dahjax.errors import InputError

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design
    from dahjax.trials.rates import Outcomes
    from dahjax.trials.scenarios import Scenarios
    from dahjax.trials.simulation import Simulation


class Chances(NamedTuple):
    """What becomes of a patient. Each has the axes (control arm, scenario, stratum, category), or 1s.

    Scenario 0 is the null hypothesis. The `kept` are the chances of being analysed.
    """

    control: np.ndarray
    treated: np.ndarray
    control_kept: np.ndarray
    treated_kept: np.ndarray


class Option:
    """One choice in a trial's design, with its check, its effect on the simulation and its words."""

    # The keywords of `power` that it reads, of which the first names it.
    _keywords: ClassVar[tuple[str, ...]]
    # The keywords of the options that it cannot go with, and why not.
    _refuses: ClassVar[Mapping[str, str]] = {}
    # Whether each further size adds much to the time of a simulation.
    _costly: ClassVar[bool] = False

    @property
    def _name(self) -> str:
        return self._keywords[0]

    @classmethod
    def _read(cls, options: Mapping[str, object]) -> "Option | None":
        """The option that these keywords ask for, if they ask for one."""
        raise NotImplementedError

    def _check(self, design: "Design") -> None:
        """Refuse the rest of a design that it cannot serve."""

    def _for_arms(self, design: "Design", scenarios: "Scenarios") -> "Option":
        """Itself, with what it can only learn from the arms."""
        return self

    def _chances(self, design: "Design", chances: Chances, shares: np.ndarray) -> Chances:
        return chances

    def _step(self, step: int) -> int:
        """The patients by which a trial's size can grow."""
        return step

    def _size_range(self, design: "Design") -> tuple[int, float]:
        return 2, np.inf

    def _check_size(self, design: "Design", n: int) -> None:
        """Refuse a size that it cannot serve."""

    def _drift(self, design: "Design", scenarios: "Scenarios", drifts: np.ndarray) -> np.ndarray:
        """E[z] / √(patients enrolled) in a very large trial, by control arm."""
        return drifts

    def _identity(self, design: "Design", scenarios: "Scenarios") -> Sequence[object]:
        """What a checkpoint must know of it, beyond the chances: numbers, text and arrays."""
        return ()

    def _outcomes(
        self, simulation: "Simulation", sizes: np.ndarray, alphas: Sequence[float]
    ) -> "Outcomes | None":
        """How the trials end, if it needs jobs of its own."""
        return None

    def _enrolled(self, simulation: "Simulation", analysed: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The patients enrolled when, by (size, look), this many have an outcome."""
        return analysed

    def _finished(self, simulation: "Simulation", outcomes: "Outcomes") -> "Outcomes":
        """The outcomes with its own columns and warnings."""
        return outcomes

    def _words(self, design: "Design") -> Mapping[str, str]:
        """Its phrases for `Design.phrases`. A key with a capital is a topic, for whole sentences."""
        return {}

    def _split(self, design: "Design", n: int) -> str | None:
        """How it divides `n` patients, in words."""
        return None


def by_arm(name: str, given: Mapping[str, object], *, default: object = None) -> tuple[object, object]:
    """The control arm's value and the treated arm's. Without a `default`, both must be named."""
    arms = ("control", "treated")
    if not given or set(given) - set(arms) or (default is None and len(given) < len(arms)):
        wanted = "exactly 'control' and 'treated'" if default is None else "'control', 'treated' or both"
        raise InputError(f"{name} names {list(given)}. Name {wanted}.")
    return given.get("control", default), given.get("treated", default)
