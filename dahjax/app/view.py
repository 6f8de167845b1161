"""The page's HTML. The templates escape all text but the figures, which escape their own."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from importlib.resources import files

import jinja2
from markupsafe import Markup

from dahjax.app.form import Field, Table
from dahjax.app.guard import TOO_LARGE
from dahjax.app.runs import SHOWN, State
from dahjax.app.starts import DIALECT, Start
from dahjax.effects.changes import PARTS
from dahjax.limits import MAX_UPLOAD_BYTES
from dahjax.report.page import FIGURES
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
Split = tuple[Sequence[Member], Sequence[Member]]


def page_html(examples: Mapping[str, str]) -> str:
    page = _TEMPLATES.get_template("page.html")
    return page.render(examples=examples, figures=SHOWN, limit=MAX_UPLOAD_BYTES, too_large=TOO_LARGE)


def form_html(form: Table, start: Start) -> str:
    wanted = {*WORDS["first"], *WORDS["first_for"].get(start.kind, ())}
    wanted |= {*start.roles} if start.unconfirmed else set()
    wanted |= {f"data.{key}" for key in DIALECT if start.unread}

    def split(table: Table) -> Split:
        """Which members are in sight, and which are folded away."""
        ways = {key for way in WORDS["ways"].values() for key in way} if _way(table) else set()
        first = [
            each
            for each in table.members
            if each.key in ways or each.name in wanted or (each.given and each.name not in WORDS["routine"])
        ]
        if not first or table.name in start.roles:
            return table.members, []
        return first, [each for each in table.members if each not in first]

    source = "data" if "data" in start.tables else "control"
    # What is yet to be given comes first. Otherwise the "what if?" does.
    order = ["effect", "trial", "endpoint", source]
    order = order if start.kind == "study" else [source, "endpoint", "effect", "trial"]
    sections = {member.key: member for member in form.members}
    if sections["treatments"].given and not sections["effect"].given:
        order[order.index("effect")] = "treatments"
    main = [sections.pop(key) for key in order]
    more = [each for key, each in sections.items() if key != "data" and not start.unread]
    return _TEMPLATES.get_template("form.html").render(
        main=main[:1] if start.unread else main,
        more=more,
        start=start,
        split=split,
        label=lambda member: _words(member)[0],
        hint=lambda member: "".join(_words(member)[1:]),
        way_of=_way,
        ways=WORDS["ways"],
        choices_of=lambda field: PARTS if _general(field) == "effect.parameter" else field.choices,
        choice=lambda name: WORDS["choices"].get(name) or capital(name.replace("_", " ")),
    )


def _general(member: Member) -> str:
    """Each of several treatments has the keys of [effect], and so has what an effect takes as given."""
    return re.sub(r"^(treatments\.[^.]+|effect)\.(given\.)?", "effect.", member.name)


def _words(member: Member) -> list[str]:
    return WORDS["keys"].get(_general(member), [capital(member.key.replace("_", " "))])


def _way(table: Table) -> str | None:
    """How an effect is stated. None if this is no effect, or if it mixes ways and so needs every box."""
    if not re.fullmatch(r"effect|treatments\.[^.]+", table.name):
        return None
    given = {each.key for each in table.members if each.given}
    return next((way for way, keys in WORDS["ways"].items() if given <= set(keys)), None)


def parts_html(state: State) -> dict[str, str]:
    """The answer's parts, by the ids of their places on the page."""
    parts = _TEMPLATES.get_template("answer.html").module
    results = state.results
    html = {
        name: getattr(parts, name)(results) if results else ""
        for name in ("size", "summary", "warnings", "notes")
    }
    for name in SHOWN:
        svg = state.svgs.get(name)
        html[f"figure-{name}"] = vars(parts)["figure"](Markup(svg), FIGURES[name]) if svg else ""
    return {name: str(each) for name, each in html.items()}
