"""What a study asks of its fit: a treatment's effect, a likelihood-ratio test and predictions."""

from pathlib import Path

import dahjax as dj
from dahjax.data.files.readers import read_table
from dahjax.report.content import Content, about, attributes
from dahjax.study.file import schema
from dahjax.study.file.section_faults import section
from dahjax.study.steps.pilot_steps import Fitted, fit_of


@section("inference")
def infer(
    asked: schema.Inference, model: schema.Model, endpoint: schema.Endpoint, fitted: Fitted, new: Path | None
) -> Content:
    fit, found = fitted.fit, Content()
    if asked.arm is not None:
        effect = fit.treatment_effect(asked.arm, **asked.given("control", "treated", "level"))
        values = {"treatment_effect": attributes(effect, "arm", "control", "treated", "level")}
        tables = {"treatment_effect": effect.table, "treatment_parts": effect.parts}
        found += Content(values=values, tables=tables, remarks=effect.warnings)
    if asked.reduced is not None and fitted.pilot is not None:
        reduced = fit_of(model.model_copy(update=asked.reduced.given()), endpoint, fitted.pilot.patients)
        test = dj.likelihood_ratio_test(reduced, fit)
        values = {"likelihood_ratio": attributes(test, "statistic", "df", "p_value")}
        found += Content(values=values, remarks=about("The likelihood-ratio test", test.warnings))
    if new is not None:
        predicted = fit.predict(patients := read_table(new))
        given = patients.rename(columns={name: f"{name}_given" for name in predicted})
        found += Content(tables={"predictions": given.join(predicted)}, remarks=patients.attrs["notes"])
    return found
