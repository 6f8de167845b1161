"""A trial whose test is the user's own function of its patients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import jax
import numpy as np

from dahjax.analysis.patient_tests import PatientTest, described, takes_patients
from dahjax.errors import InputError
from dahjax.limits import MAX_WHOLE_TRIAL, whole_number
from dahjax.trials.adjusted.jobs import padded_size, trials_at_once
from dahjax.trials.adjusted.own_analysis import OwnBlock, Wholes
from dahjax.trials.adjusted.whole import Cohort, Enrolment, as_model
from dahjax.trials.design.option import Option
from dahjax.trials.design.switching import Switching
from dahjax.trials.engine.blocks import Looks
from dahjax.trials.engine.checkpoint import fingerprint

if TYPE_CHECKING:
    from dahjax.trials.design.design import Design
    from dahjax.trials.rates import Outcomes
    from dahjax.trials.scenarios import Scenarios
    from dahjax.trials.simulation import Simulation

# Few enough for the progress bar to move, and enough to tell a faulty function from a fit that may fail.
_FRAMES_AT_ONCE = 32
_PROBING_TRIALS = 4


def switching_of(design: "Design") -> tuple[float, float]:
    found = next((option for option in design.options if isinstance(option, Switching)), Switching(0, 0))
    return found.control, found.treated


@dataclass(frozen=True)
class OwnAnalysis(Option):
    """`results` are the function's first p-values, by which a checkpoint knows it and the arms' patients."""

    results: str = ""
    _keywords = ("test",)
    _costly = True
    _refuses: ClassVar = {
        "clusters": "a function of patients is given independent ones",
        "multiplicity": "a function of patients is given two arms",
    }

    @classmethod
    def _read(cls, options: Mapping[str, object]) -> Self | None:
        return cls() if callable(test := options.get("test")) and takes_patients(test) else None

    def _check(self, design: "Design") -> None:
        if design.interim and design.interim._blinded:
            raise InputError(
                "A function of patients does not go with a Reestimation as interim, whose blinded look reads "
                "histograms. Leave one out."
            )

    def _size_range(self, design: "Design") -> tuple[int, float]:
        return 2, MAX_WHOLE_TRIAL

    def _check_size(self, design: "Design", n: int) -> None:
        whole_number("With a function of patients, n", n, 2, MAX_WHOLE_TRIAL)

    def _identity(self, design: "Design", scenarios: "Scenarios") -> Sequence[object]:
        return [self.results]

    def _outcomes(self, simulation: "Simulation", sizes: np.ndarray, alphas: Sequence[float]) -> "Outcomes":
        design, scenarios, test = (
            simulation.design,
            simulation.scenarios,
            simulation.design.test.test.statistic,
        )
        assert isinstance(test, PatientTest)
        cohorts = [
            Cohort.of([as_model("An arm", arm) for arm in (control, *treated)])
            for control, treated in scenarios.models()
        ]
        shape = (len(cohorts), 1, 1, scenarios.control.shape[-1])
        kept = np.stack([np.broadcast_to(each, shape)[:, 0, 0] for each in scenarios.chances[2:]], axis=1)
        patients, shares = padded_size(int(sizes.max())), tuple(scenarios.shares.tolist())
        enrolment = Enrolment(patients, design.allocation, shares, switching_of(design))
        block = OwnBlock(
            test,
            design.test.settings.alternative,
            enrolment,
            simulation.run.seed,
            cohorts[0],
            bool(kept.min() < 1),
        )
        at_once = trials_at_once(4 * patients)
        at_once = min(at_once, _FRAMES_AT_ONCE) if block.why_not_traced else at_once

        def job(looks: Looks, control: int, members: np.ndarray) -> Wholes:
            return Wholes(looks, cohorts[control], members, kept[control])

        if simulation.run.checkpoint is not None:
            looks = simulation.schedule(sizes).looks((), simulation.bounds(design.look_sizes(sizes), alphas))
            with jax.enable_x64():
                first = block.p_values(
                    job(looks, 0, np.arange(2)), np.arange(at_once, dtype=np.uint32), _PROBING_TRIALS
                )
            known = OwnAnalysis(fingerprint(np.nan_to_num(first[..., :_PROBING_TRIALS], nan=-1)))
            options = tuple(known if option is self else option for option in design.options)
            simulation = replace(simulation, design=replace(design, options=options))
        outcomes = simulation.looked_at(
            sizes, alphas, block, job, lambda program: program._replace(block=at_once), compiled=False
        )
        if block.error is None:
            return outcomes
        caution = f"Where the test {design.test.name} first failed, it raised {described(block.error)}"
        return replace(outcomes, cautions=(*outcomes.cautions, caution))
