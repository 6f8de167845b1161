"""What a study asks of its fit: a treatment's effect, a likelihood-ratio test and predictions."""

import pandas as pd

import dahjax as dj
from dahjax.data.files.readers import read_table
from dahjax.fitting.fitted_model import Fit
from dahjax.report.content import Content
from dahjax.study.file.section_faults import section
from dahjax.study.file.study_file import StudyFile
from dahjax.study.steps.pilot_steps import fitted


@section("inference")
def infer(source: StudyFile, fit: Fit, pilot: pd.DataFrame | None, content: Content) -> None:
    study, asked = source.study, source.study.inference
    if asked.arm is not None:
        effect = fit.treatment_effect(asked.arm, **asked.given("control", "treated", "level"))
        content.warn(effect.warnings)
        names = ("arm", "control", "treated", "level")
        content.values["treatment_effect"] = {name: getattr(effect, name) for name in names}
        content.tables["treatment_effect"], content.tables["treatment_parts"] = effect.table, effect.parts
    if asked.reduced is not None:
        reduced = fitted(study.model.model_copy(update=asked.reduced.given()), study.endpoint, pilot)
        test = dj.likelihood_ratio_test(reduced, fit)
        content.warn(test.warnings, "The likelihood-ratio test")
        content.values["likelihood_ratio"] = {
            name: getattr(test, name) for name in ("statistic", "df", "p_value")
        }
    if asked.predict is not None:
        patients = read_table(source.files["inference.predict"])
        content.warn(patients.attrs["notes"])
        predicted = fit.predict(patients)
        given = patients.rename(columns={name: f"{name}_given" for name in predicted})
        content.tables["predictions"] = given.join(predicted)
