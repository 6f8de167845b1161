"""The report: one page that needs no network, no script and no other file."""

from collections.abc import Mapping, Sequence

import jinja2
from markupsafe import Markup

from dahjax.report import phrases
from dahjax.report.answer import answer_lines
from dahjax.report.assumptions import assumptions
from dahjax.report.content import Drawing
from dahjax.report.phrases import Tables
from dahjax.report.protocol import protocol_paragraph
from dahjax.report.tables import shown_table
from dahjax.report.wording import detail_lines
from dahjax.words import command_line

FIGURES = {
    "sensitivity": "The size under each other reading of the same effect and evidence, one change at a time.",
    "power": "Power and type I error by total size. The grey band is the range of Monte Carlo error.",
    "uncertainty": "The size needed over bootstrap resamples of the pilot.",
    "interim": "The final size of the trial, with the effect and without it.",
    "tests": "Power and type I error of each test.",
    "grid": "The size needed over the grid of scenarios.",
    "calibration": "The effect that each coefficient gives, and the coefficient chosen.",
    "dah": "The distribution of the endpoint.",
    "locations": "Where each patient was on each day.",
    "components": "The survivors' initial stay and later care.",
    "qq": "The model's quantiles against the pilot's. A good fit keeps the diagonal within the 95% envelope.",
    "worms": "Worm plots of each part's quantile residuals. A good fit stays mostly within the 95% band.",
    "comparison_qq": "Each model's quantiles against the pilot's, with their 95% envelopes.",
    "discrepancy": "The area between each model's Q–Q curve and the diagonal. Smaller is better.",
    "model_calibration": "The calibration of the effect under each model.",
    "model_power": "Power and type I error under each model, each calibrated to the same effect.",
}
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("dahjax.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def drawn(name: str, draw: Drawing) -> str:
    from dahjax.report.figures.canvas import default_settings, svg_text

    with default_settings():
        return svg_text(draw(), FIGURES[name])


def report_page(
    record: phrases.Values,
    values: phrases.Values,
    tables: Tables,
    warnings: Sequence[str],
    notes: Sequence[str],
    svgs: Mapping[str, str],
) -> str:
    """`record` has the run's command, title, inputs and versions."""
    inputs = record["inputs"]
    replaced = ["--data", inputs["files"]["data.file"]["name"]] if inputs["data"] else []
    return _TEMPLATES.get_template("report.html").render(
        **record,
        values=values,
        answer=answer_lines(values, tables),
        details=list(detail_lines(values, tables)),
        notes=notes,
        protocol=protocol_paragraph(values, tables),
        assumptions=list(assumptions(values)),
        warnings=warnings,
        figures={name: (Markup(svg), FIGURES[name]) for name, svg in svgs.items()},
        tables={name: shown_table(name, table) for name, table in tables.items()},
        rerun=command_line(["dahjax", record["command"], inputs["study"], *replaced, "--out", "results"]),
        percent=phrases.exact_percent,
    )
