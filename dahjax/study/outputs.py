"""Writing a run's files together, without harm to its inputs and without leaving an earlier run's tables."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from dahjax.errors import InputError
from dahjax.report.tables import CAPTIONS
from dahjax.runtime.writing import csv_text, write_all
from dahjax.study.results import StudyResults, load_results, results_text

_OURS = {"fit.json", "tables.xlsx", *(f"{name}.csv" for name in CAPTIONS)}


def check_folder(folder: Path) -> None:
    """Refuse before the work, not after it."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"Cannot write into {folder}: {existing} is not a folder. Choose another place.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write into {folder}: permission denied. Choose another place.")


def _is_input(path: Path, inputs: Sequence[Path]) -> bool:
    return path.is_file() and any(path.samefile(each) for each in inputs if each.exists())


def write_outputs(
    folder: Path, files: Mapping[str, str | bytes], inputs: Sequence[Path], stale: Sequence[str] = ()
) -> None:
    check_folder(folder)
    for name in files:
        if _is_input(folder / name, inputs):
            raise InputError(
                f"Writing {folder / name} would replace one of the inputs. Choose another --out."
            )
    write_all(folder, files, stale)


def write_results(
    folder: Path,
    results: StudyResults,
    page: str,
    fit_text: str | None,
    inputs: Sequence[Path],
    extra: Mapping[str, str | bytes] = {},
) -> StudyResults:
    tables = {f"{name}.csv": csv_text(table) for name, table in results.tables.items()}
    files: dict[str, str | bytes] = {"report.html": page, **tables, **extra}
    if fit_text is not None:
        files["fit.json"] = fit_text
    results = replace(results, files=(*files, "results.json"))
    earlier = (name for name in _earlier_files(folder) if name not in results.files)
    stale = [name for name in earlier if (folder / name).is_file() and not _is_input(folder / name, inputs)]
    # results.json goes last, so it never describes files that are not there yet.
    write_outputs(folder, files | {"results.json": results_text(results)}, inputs, stale)
    return results


def _earlier_files(folder: Path) -> list[str]:
    """Only what an earlier run says that it wrote, so a user's own grid.csv is never removed."""
    try:
        return [
            name
            for name in load_results(folder / "results.json").files
            if isinstance(name, str) and name in _OURS
        ]
    except InputError:
        return []
