"""Several treatments, each compared with one control arm."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from dahjax.distributions.tails import normal_quantile
from dahjax.errors import InputError, suggest
from dahjax.limits import MAX_TREATMENTS, whole_number
from dahjax.trials.design.dunnett import dunnett_level
from dahjax.trials.design.interim.looks import Interim
from dahjax.trials.design.option import Option
from dahjax.trials.engine.blocks import FAILED, NOT_REJECTED, Bounds
from dahjax.trials.engine.several_arms import ALL, ANY, FIRST_TREATMENT, SeveralArms, several_arms_block
from dahjax.trials.rates import Outcomes, ending_shares, rejection_rate

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design
    from dahjax.trials.scenarios import Scenarios
    from dahjax.trials.simulation import Simulation

MULTIPLICITIES = {
    "dunnett": "Dunnett's correction for multiplicity",
    "holm": "Holm's correction for multiplicity",
    "bonferroni": "Bonferroni's correction for multiplicity",
    "none": "no correction for multiplicity",
}
POWER_KINDS = {
    "any": "power to show an effect of at least one treatment",
    "all": "power to show an effect of all treatments together",
    "each": "power for each treatment",
}


@dataclass(frozen=True)
class Treatments(Option):
    names: tuple[str, ...]
    multiplicity: str
    power_kind: str
    _keywords = ("multiplicity", "power_kind")
    _name = "a list of treatments (multiplicity)"
    _refuses: ClassVar = {
        "adjust": "an adjusted analysis is simulated for two arms",
        "clusters": "a cluster trial is simulated for two arms",
    }

    @classmethod
    def _read(cls, options: Mapping[str, object]) -> Self | None:
        chosen = []
        for keyword, known in zip(cls._keywords, (MULTIPLICITIES, POWER_KINDS), strict=True):
            chosen.append(next(iter(known)) if options.get(keyword) is None else str(options[keyword]))
            if chosen[-1] not in known:
                raise InputError(f"{keyword} is {options[keyword]!r}. {suggest(chosen[-1], known)}")
        names = options["treatments"]
        # For one treatment, every correction and every kind of power is the same.
        if not isinstance(names, Sequence) or len(names) == 1:
            return None
        whole_number("The number of treatments", len(names), 1, MAX_TREATMENTS)
        for name in {"any", "all", "se"} & set(names):
            raise InputError(
                f"A treatment is named {name!r}, and power_{name} is taken. Give it another name."
            )
        return cls(tuple(names), *chosen)

    def _check(self, design: "Design") -> None:
        if self.multiplicity == "dunnett" and design.test.test.layout == "parts":
            raise InputError(
                "Dunnett's correction does not hold for the test 'parts'. Give multiplicity='holm'."
            )

    def levels(self, design: "Design", alpha: float) -> list[float]:
        """Each treatment's own alpha, once 0, 1, ... treatments have been rejected. The last goes on."""
        count = len(self.names)
        if self.multiplicity == "dunnett":
            return [_dunnett_level(design, alpha)]
        if self.multiplicity == "holm":
            return [alpha / left for left in range(count, 0, -1)]
        return [alpha / count if self.multiplicity == "bonferroni" else alpha]

    def _drift(self, design: "Design", scenarios: "Scenarios", drifts: np.ndarray) -> np.ndarray:
        """That of the treatment that decides the power, shrunk for the stricter level."""
        order = np.argsort(abs(drifts) if design.two_sided else drifts)
        plain, strict = (
            design.critical_value(level) + normal_quantile(0.9)
            for level in (design.alpha, self.levels(design, design.alpha)[0])
        )
        return drifts[order[[-1 if self.power_kind == "any" else 0]]] * plain / strict

    def _identity(self, design: "Design", scenarios: "Scenarios") -> Sequence[object]:
        return (self.multiplicity,)

    def _outcomes(self, simulation: "Simulation", sizes: np.ndarray, alphas: Sequence[float]) -> Outcomes:
        design, count = simulation.design, len(self.names)
        look_sizes, levels = (
            design.look_sizes(sizes),
            np.array([self.levels(design, alpha) for alpha in alphas]),
        )
        bounds, looks = simulation.bounds(look_sizes, levels.ravel().tolist()), look_sizes.shape[1]
        ladder = np.arange(bounds.efficacy.shape[1]).reshape(-1, levels.shape[1])
        tallies = simulation.tallied(
            sizes,
            bounds,
            several_arms_block,
            lambda plain, control, members: SeveralArms(plain, ladder),
            rules=len(ladder),
            rows=(FIRST_TREATMENT + count * looks,),
        )
        # To (treatment, its last look, ...), then the axes of a plain tally.
        rows = np.moveaxis(tallies, -3, 0)
        joint = rows[FIRST_TREATMENT:].reshape(count, looks, *rows.shape[1:])
        each, own = joint.sum(1), np.moveaxis(joint.sum(-2), 1, -2)[:, :, :, : len(alphas)]
        weakest = np.argmin(np.nan_to_num(rejection_rate(each)[0]), axis=0)[None, ..., None, None]
        kinds = {"any": rows[ANY], "all": rows[ALL], "each": np.take_along_axis(each, weakest, 0)[0]}
        # The type I error is familywise, whatever the kind of power.
        chosen = np.concatenate([rows[ANY][:, :1], kinds[self.power_kind][:, 1:]], axis=1)
        first_rungs = Bounds(*(bound[:, ladder[:, 0]] for bound in bounds))
        outcomes = Outcomes.of_rules(look_sizes, chosen, len(alphas), first_rungs)

        named = {"any": rows[ANY], "all": rows[ALL]} | dict(zip(self.names, each, strict=True))
        extras = {f"power_{name}": rejection_rate(row[:, :, : len(alphas)])[0] for name, row in named.items()}
        if len(ladder) > len(alphas):
            dropped = ending_shares(own)[..., :-1, NOT_REJECTED].sum(-1)
            extras |= {f"dropped_{name}": share for name, share in zip(self.names, dropped, strict=True)}
        stops = np.moveaxis(joint[:, :, :, :, : len(alphas), ..., :FAILED].sum(-1), 1, -1)
        stops = stops / np.maximum(stops.sum(-1, keepdims=True), 1)
        closing = design.shares[0] * np.eye(looks) + np.tensordot(design.shares[1:], stops, 1)
        return replace(outcomes, extras=extras, closing=closing)

    def _words(self, design: "Design") -> Mapping[str, str]:
        sentence = (
            f"Each of the {len(self.names)} treatments is compared with one shared control arm, with "
            f"{MULTIPLICITIES[self.multiplicity]}."
        )
        if design.interim:
            sentence += (
                " A treatment that crosses a boundary stops, and the others go on to their planned sizes."
            )
        words = {"power": POWER_KINDS[self.power_kind], "Treatments": sentence}
        margin = "" if design.test.settings.null_effect is None else " at the margin"
        return words | {"type1_error": f"familywise type I error{margin}"}


@lru_cache(maxsize=64)
def _dunnett_level(design: "Design", alpha: float) -> float:
    bounds_at = partial((design.interim or Interim())._efficacy, design)
    return dunnett_level(alpha, design.ratios, design.fractions, design.two_sided, bounds_at)
