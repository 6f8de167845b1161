"""The page's HTML. The templates escape all text but the figures, which escape their own."""

import tomllib
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import NamedTuple

import jinja2
from markupsafe import Markup

from dahjax.app.form import Field, Table
from dahjax.app.guard import TOO_LARGE
from dahjax.app.runs import SHOWN, State
from dahjax.app.starts import DIALECT, Start
from dahjax.limits import MAX_UPLOAD_BYTES
from dahjax.report.page import FIGURES
from dahjax.study.file.schema import MEASURES
from dahjax.words import capital

WORDS = tomllib.loads(files("dahjax.app").joinpath("words.toml").read_text("utf-8"))
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("dahjax.app"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
Member = Field | Table


class Split(NamedTuple):
    """A table's members: `rivals` share one box, `first` are in sight, and the `rest` are folded away."""

    rivals: Sequence[Member]
    first: Sequence[Member]
    rest: Sequence[Member]


def page_html(examples: Mapping[str, str]) -> str:
    page = _TEMPLATES.get_template("page.html")
    return page.render(examples=examples, figures=SHOWN, limit=MAX_UPLOAD_BYTES, too_large=TOO_LARGE)


def form_html(form: Table, start: Start) -> str:
    wanted = {*WORDS["first"], *WORDS["first_for"].get(start.kind, ())}
    wanted |= {f"data.{key}" for key in DIALECT if start.unread}

    def in_sight(member: Member) -> bool:
        has_value = member.given and member.name not in WORDS["routine"]
        return has_value or member.name in wanted or member.name.rpartition(".")[0] in start.roles

    def split(table: Table) -> Split:
        rivals = [each for each in table.members if table.name == "effect" and each.key in MEASURES]
        rivals = rivals if sum(each.given for each in rivals) <= 1 else []
        others = [each for each in table.members if each not in rivals]
        first = [each for each in others if in_sight(each)]
        if not first and not rivals:
            return Split([], others, [])
        return Split(rivals, first, [each for each in others if each not in first])

    source = "data" if "data" in start.tables else "control"
    # What is yet to be given comes first. Otherwise the "what if?" does.
    order = ["effect", "trial", "endpoint", source]
    order = order if start.kind == "study" else [source, "endpoint", "effect", "trial"]
    sections = {member.key: member for member in form.members}
    main = [sections.pop(key) for key in order]
    more = [each for key, each in sections.items() if key != "data" and not start.unread]
    return _TEMPLATES.get_template("form.html").render(
        main=main[:1] if start.unread else main,
        more=more,
        start=start,
        split=split,
        label=_label,
        hint=lambda member: "".join(WORDS["keys"].get(member.name, [])[1:]),
        choice=lambda name: WORDS["choices"].get(name) or capital(name.replace("_", " ")),
        suggestions=WORDS["suggestions"],
    )


def _label(member: Member) -> str:
    return WORDS["keys"].get(member.name, [capital(member.key.replace("_", " "))])[0]


def parts_html(state: State) -> dict[str, str]:
    """The answer's parts, by the ids of their places on the page."""
    parts = _TEMPLATES.get_template("answer.html").module
    results = state.results
    html = {name: getattr(parts, name)(results) if results else "" for name in ("size", "summary", "remarks")}
    for name in SHOWN:
        svg = state.svgs.get(name)
        html[f"figure-{name}"] = vars(parts)["figure"](Markup(svg), FIGURES[name]) if svg else ""
    return {name: str(each) for name, each in html.items()}
