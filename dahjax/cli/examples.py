"""The examples that are installed with the package."""

import tomllib
from pathlib import Path

from dahjax.errors import InputError, suggest


def example_folder() -> Path:
    """Inside the installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "examples" if (package / "examples").is_dir() else package.parent / "examples"


def _paths() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in example_folder().rglob("*.toml")))


def _studies() -> dict[str, dict]:
    return {name: tomllib.loads(path.read_text("utf-8")) for name, path in _paths().items()}


def example_titles() -> dict[str, str]:
    return {name: study["title"] for name, study in _studies().items()}


def example_files(name: str) -> dict[str, bytes]:
    """The study file of this name, and the data that it reads."""
    studies = _studies()
    if name not in studies:
        raise InputError(f"There is no example {name!r}. {suggest(name, studies)}")
    data = studies[name].get("data", {})
    names = [f"{name}.toml", *(data[key] for key in ("file", "episodes", "patients") if key in data)]
    return {each: (_paths()[name].parent / each).read_bytes() for each in names}
