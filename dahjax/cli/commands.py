"""What each command does. Each returns the text to print, and imports only what it needs."""

import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from dahjax.cli.examples import example_files, example_titles
from dahjax.errors import InputError
from dahjax.runtime.cache import compilation_cache
from dahjax.words import command_line

Command = Callable[[Namespace], str]


def design(options: Namespace) -> str:
    return report_on(options, restart=options.restart, distributed=options.distributed)


def report_on(options: Namespace, *, restart: bool = False, distributed: bool = False) -> str:
    # The figures need no backend, and matplotlib will not start with one that it cannot find.
    os.environ.pop("MPLBACKEND", None)
    with compilation_cache(wanted=not options.no_cache):
        from dahjax.study.run import run_job

        if distributed:
            from dahjax.runtime.hosts import join_hosts

            join_hosts()
        results = run_job(options.command, options.study, out=options.out, data=options.data, restart=restart)
    if not results.files:  # another host has written them
        return ""
    return f"{results}\n\nWrote {options.out / 'report.html'}, with {', '.join(results.files[1:])}."


def simulate(options: Namespace) -> str:
    name = _csv_name(options.out)
    with compilation_cache(wanted=not options.no_cache):
        from dahjax.runtime.writing import csv_text
        from dahjax.study.file.study_file import read_study
        from dahjax.study.outputs import write_outputs
        from dahjax.study.simulated_patients import simulate_patients

        source = read_study(options.study, data=options.data)
        patients = simulate_patients(source, options.n, options.seed, cohort=options.cohort)
    write_outputs(options.out.parent, {name: csv_text(patients)}, source.inputs)
    return _with_notes(
        f"Wrote {len(patients):,} simulated patients to {options.out}.", patients.attrs["notes"]
    )


def derive(options: Namespace) -> str:
    import dahjax as dj
    from dahjax.runtime.writing import csv_text
    from dahjax.study.file.study_file import read_study
    from dahjax.study.outputs import write_outputs

    name = _csv_name(options.out)
    if (options.patients is None) != (options.window is None):
        raise InputError("Give a study file alone, or the episodes and the patients with --window.")
    if options.patients is None:
        source = read_study(options.source)
        if source.study.data is None or "data.episodes" not in source.files:
            raise InputError(f"{options.source} has nothing to derive. Give [data] episodes and patients.")
        tables, inputs = [source.files["data.episodes"], source.files["data.patients"]], source.inputs
        keywords = source.study.data.options | source.study.endpoint.given("window")
    else:
        tables = inputs = [options.source, options.patients]
        keywords = {"window": options.window}
    pilot, stays = dj.derive(*tables, **keywords), dj.audit_stays(*tables, **keywords)
    audit = options.out.with_name(f"{options.out.stem}_audit.csv")
    write_outputs(options.out.parent, {name: csv_text(pilot), audit.name: csv_text(stays)}, inputs)
    done = (
        f"Wrote {len(pilot):,} patients to {options.out}, and their {len(stays):,} merged stays to {audit}."
    )
    return _with_notes(done, pilot.attrs["notes"])


def init(options: Namespace) -> str:
    from dahjax.runtime.writing import write_atomically
    from dahjax.study.file.starter import starter_study

    if options.out.exists():
        raise InputError(f"{options.out} exists already. Remove it, or choose another name with --out.")
    dialect = {name: getattr(options, name) for name in ("sheet", "encoding", "separator", "decimal")}
    text = starter_study(options.data, options.out, patients_path=options.patients, **dialect)
    write_atomically(options.out, text)
    return (
        f"Wrote {options.out}. Read its comments and make your choices, then run:\n{_next_step(options.out)}"
    )


def example(options: Namespace) -> str:
    if options.list:
        return "\n".join(f"{name:<22}{title}" for name, title in example_titles().items())
    from dahjax.runtime.writing import write_all

    files = example_files(options.name)
    for name, content in files.items():
        path = options.out / name
        if path.is_file() and path.read_bytes() != content:
            raise InputError(f"{path} exists and differs from the example. Choose another folder with --out.")
    write_all(options.out, files)
    study = options.out / f"{options.name}.toml"
    return f"Wrote {', '.join(files)} into {options.out}. Run it with:\n{_next_step(study)}"


def _next_step(study: Path) -> str:
    return "  " + command_line(["dahjax", "design", study.as_posix(), "--out", "results"])


def _csv_name(path: Path) -> str:
    if path.suffix.lower() != ".csv":
        raise InputError(f"--out is {str(path)!r}. Give the name of a file that ends in .csv.")
    return path.name


def _with_notes(line: str, notes: list[str]) -> str:
    return "\n".join([line, *(f"Note: {note}" for note in notes)])
