"""The arms to simulate, as the chance that a patient is analysed in each category."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from dahjax.distributions.links import LOGIT
from dahjax.errors import InputError
from dahjax.models.strata import strata_of
from dahjax.trials.design.categories import checked_categories
from dahjax.trials.design.design import Design
from dahjax.trials.engine.checkpoint import fingerprint


@dataclass(frozen=True)
class Scenarios:
    """Control arms, each with its treated arms. The first of those is the null hypothesis."""

    control: np.ndarray  # (control arm, stratum, category)
    treated: np.ndarray  # (control arm, treated arm, stratum, category)
    shares: np.ndarray  # (stratum)

    @classmethod
    def of_pair(cls, design: Design, control: Any, treated: Any) -> "Scenarios":
        tables = [
            checked_categories(*arm, design.cells) for arm in (("control", control), ("treated", treated))
        ]
        shares, treated_shares = (np.asarray(strata_of(arm)[1], float) for arm in (control, treated))
        labels, treated_labels = (getattr(arm, "labels", None) for arm in (control, treated))
        if labels != treated_labels or not np.allclose(shares, treated_shares, rtol=0, atol=1e-6):
            raise InputError(
                "The arms have different strata or shares, but a trial randomises within strata. "
                "Give both the same, as control.shift(...) does."
            )
        if tables[0].shape != tables[1].shape:
            windows = [np.shape(arm.pmf())[-1] - 1 for arm in (control, treated)]
            raise InputError(f"The arms have windows of {windows[0]} and {windows[1]} days. Give them one.")
        return cls.of_tables(design, tables[0][None], tables[1][None, None], shares)

    @classmethod
    def of_tables(cls, design: Design, controls: np.ndarray, treated: np.ndarray, shares: Any) -> "Scenarios":
        """From the chances before dropout, without the null."""
        shares = np.asarray(shares, float) / np.sum(shares)
        kept = np.array([design.kept(control, shares) for control in controls])
        nulls = np.stack([_null_arm(design, control, shares) for control in controls])
        treated = np.concatenate([nulls[:, None], treated], axis=1)
        return cls(controls * kept[:, 0, None], treated * kept[:, 1, None, None], shares)

    def drift(self, design: Design) -> float:
        """Of the first control arm against its first alternative."""
        with jax.enable_x64():
            return float(design.drift_of(self.control[0], self.treated[0, 1], self.shares))

    def fingerprint(self, design: Design) -> str:
        test: list[Any] = [[design.test.name, *design.test.settings], np.array(0)]
        if not design.built_in:
            # A user's function is known by its program and a result, since its name says nothing.
            with jax.enable_x64():
                test += [design.test_program(self.control[0], self.shares), np.array(self.drift(design))]
        plan = [design.allocation, design.alpha, design.fractions]
        return fingerprint(self.control, self.treated, self.shares, *test, plan)


def _null_arm(design: Design, control: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The control arm itself, or for non-inferiority one whose odds are shifted to lie on the margin."""
    margin = design.test.settings.null_effect
    if margin is None:
        return control
    logits = LOGIT.forward(np.minimum(np.cumsum(control, axis=-1), 1))
    logits[np.cumsum(control[:, ::-1], axis=-1)[:, ::-1] - control <= 0] = np.inf

    def shifted(log_odds: np.ndarray) -> np.ndarray:
        cdf = LOGIT.inverse(logits[None] - log_odds[:, None, None])
        return np.maximum(np.diff(cdf, axis=-1, prepend=0), 0)

    bracket = np.array([-12.0, 12.0])
    for _ in range(6):
        grid = np.linspace(bracket[0], bracket[1], 33)
        pmfs = shares @ shifted(grid)
        whole = np.broadcast_to(shares @ control, pmfs.shape)
        above = design.test.true_effect(whole, pmfs, allocation=design.allocation) >= margin
        crossings = np.flatnonzero(above[1:] & ~above[:-1])
        if not crossings.size:
            raise InputError("No arm can differ from this control arm by the margin. Give a smaller margin.")
        bracket = grid[crossings[0] : crossings[0] + 2]
    return shifted(bracket.mean(keepdims=True))[0]
