"""The public interface is a promise. `python -m tests.test_interface` prints it, to record an addition."""

import argparse
import dataclasses
import inspect
import subprocess
import sys
import typing
from pathlib import Path

import pydantic

import dahjax as dj
from dahjax.cli.parser import command_parser
from dahjax.study.file.schema import Study


def parameters(name, function):
    """A line for each, so that a new option adds a line and changes none."""
    yield f"{name}()"
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, p in enumerate(found):
        if p.kind is p.VAR_KEYWORD:
            unpacked = (
                typing.get_args(p.annotation) if typing.get_origin(p.annotation) is typing.Unpack else ()
            )
            yield from (f"{name}(*, {key})" for key in (unpacked[0].__annotations__ if unpacked else ["..."]))
        else:
            default = "" if p.default is p.empty else f"={p.default!r}"
            yield f"{name}({'*' if p.kind is p.KEYWORD_ONLY else position}, {p.name}{default})"


def result_classes(function):
    """Results are public through the functions that return them."""
    hint = inspect.signature(function).return_annotation
    pending = [hint]
    while pending:
        hint = pending.pop()
        pending += typing.get_args(hint)
        if inspect.isclass(hint) and hint.__module__.startswith("dahjax"):
            yield hint


def members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    inherited = set(dir(tuple)) | set(dir(Exception))
    for name in {*fields, *dir(cls)} - inherited:
        if not name.startswith("_"):
            yield name, inspect.getattr_static(cls, name, None)


def python_names():
    public = {name: getattr(dj, name) for name in dj.__all__}
    yield from (f"dj.{name}" for name in public)
    classes, seen = [value for value in public.values() if inspect.isclass(value)], set()
    for name, value in public.items():
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        # Results are not built by users, so their constructors are no promise.
        if callable(value) and not is_error and name not in ("Effect", "Fit", "InterimSummary", "SampleSize"):
            yield from parameters(f"dj.{name}", value)
            classes += result_classes(value)
    for cls in classes:
        if cls not in seen:
            seen.add(cls)
            for name, member in members(cls):
                if inspect.isfunction(member):
                    yield from parameters(f"{cls.__name__}.{name}", member)
                else:
                    yield f"{cls.__name__}.{name}"
                if inspect.isfunction(getter := getattr(member, "fget", member)):
                    classes += result_classes(getter)


def commands(parser, name):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, subparser in action.choices.items():
                yield from commands(subparser, f"{name} {command}")
        elif not isinstance(action, argparse._HelpAction):
            flags = " ".join(action.option_strings) or action.metavar
            yield f"{name} {flags}{' (required)' * action.required}"


def study_keys(section, name):
    for attribute, field in section.model_fields.items():
        key = field.alias or attribute
        plain = isinstance(field.default, bool | int | float | str)
        yield f"{name}.{key}" + (" (required)" if field.is_required() else f" = {field.default!r}" * plain)
        pending = [field.annotation]
        while pending:
            hint = pending.pop()
            pending += typing.get_args(hint)
            if inspect.isclass(hint) and issubclass(hint, pydantic.BaseModel):
                yield from study_keys(hint, f"{name}.{key}")


def interface():
    return sorted({*python_names(), *commands(command_parser(), "dahjax"), *study_keys(Study, "study")})


def test_the_interface_is_the_recorded_one():
    recorded, found = (
        set((Path(__file__).parent / "interface.txt").read_text().splitlines()),
        set(interface()),
    )
    assert recorded - found == set(), "these were promised, and must keep working"
    assert found - recorded == set(), "these are new: make them private, or record them"


def test_importing_changes_no_setting_and_touches_no_device():
    program = """
import jax
from jax._src import xla_bridge
before = dict(jax.config.values)
from dahjax import *
assert {name: jax.config.values[name] for name in before} == before
assert not xla_bridge.backends_are_initialized()
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


if __name__ == "__main__":
    print("\n".join(interface()))
