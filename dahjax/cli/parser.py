"""The commands and their options."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from pathlib import Path

from dahjax.cli import commands
from dahjax.cli.launch import launch
from dahjax.version import __version__

_FIRST_STEPS = """first steps:
  dahjax app                                   open a page in the browser, where the size follows each change
  dahjax example                               write a study and a simulated pilot into dahjax-example/
  dahjax init pilot.csv                        write study.toml for your own pilot
  dahjax design study.toml --out results       find the sample size and write results/report.html"""


def command_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="dahjax",
        description="Sample sizes for trials of days alive and at home.",
        epilog=_FIRST_STEPS,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dahjax {__version__}")
    choices = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def command(name: str, run: commands.Command, summary: str) -> ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        added = choices.add_parser(name, help=summary, description=description, allow_abbrev=False)
        added.set_defaults(run=run)
        return added

    design = command("design", commands.design, "find the sample size, and write a report")
    _study_options(design, "DIR", "the folder for report.html, power.csv and results.json")
    design.add_argument("--restart", action="store_true", help="discard an unfinished run in DIR")
    design.add_argument("--distributed", action="store_true", help="share the trials among a job's hosts")

    fit = command("fit", commands.report_on, "fit and check the model, and save the fit")
    _study_options(fit, "DIR", "the folder for report.html, fit.json and coefficients.csv")

    simulate = command("simulate", commands.simulate, "simulate one trial's patients from a study")
    _study_options(simulate, "FILE", "the CSV file to write")
    simulate.add_argument("--n", type=int, required=True, help="the number of patients, over both arms")
    simulate.add_argument("--seed", type=int, help="replaces the study's seed")
    simulate.add_argument("--cohort", action="store_true", help="one group with covariates, and no effect")

    analyse = command("analyse", commands.report_on, "test a finished trial, as the study's [analysis] says")
    _study_options(analyse, "DIR", "the folder for report.html and analysis.csv")

    derive = command("derive", commands.derive, "turn episodes and patients into a pilot and an audit table")
    derive.add_argument(
        "source", type=Path, metavar="STUDY|EPISODES", help="a study file, or a table of episodes"
    )
    derive.add_argument("patients", type=Path, nargs="?", metavar="PATIENTS", help="the table of patients")
    derive.add_argument("--window", type=int, metavar="DAYS", help="the follow-up, if there is no study file")
    derive.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="the CSV file; NAME_audit.csv goes beside it"
    )

    init = command("init", commands.init, "write a commented study file for a data file")
    init.add_argument("data", type=Path, metavar="DATA", help="the pilot, with one row a patient")
    init.add_argument("--patients", type=Path, metavar="FILE", help="the patients, if DATA holds episodes")
    init.add_argument("--sheet", help="a workbook's sheet, by name")
    for name, value in (("encoding", "cp1252"), ("separator", ";"), ("decimal", ",")):
        init.add_argument(f"--{name}", help=f'such as "{value}", where the file does not show it')
    init.add_argument(
        "--out", type=Path, default=Path("study.toml"), metavar="FILE", help="default: %(default)s"
    )

    example = command("example", commands.example, "write a runnable example")
    example.add_argument("name", nargs="?", default="notacs", metavar="NAME", help="default: %(default)s")
    example.add_argument(
        "--out", type=Path, default=Path("dahjax-example"), metavar="DIR", help="default: %(default)s"
    )
    example.add_argument("--list", action="store_true", help="name the examples and write nothing")

    app = command("app", launch, "open a page in the browser, on this machine only")
    app.add_argument("--port", type=int, default=0, help="default: any free port")
    app.add_argument("--no-browser", action="store_true", help="only print the page's address")
    return parser


def _study_options(parser: ArgumentParser, out: str, purpose: str) -> None:
    parser.add_argument("study", type=Path, metavar="STUDY", help="the study file, in TOML")
    parser.add_argument("--out", type=Path, required=True, metavar=out, help=purpose)
    parser.add_argument("--data", type=Path, metavar="FILE", help="replaces the study's data file")
    parser.add_argument(
        "--no-cache", action="store_true", help="keep no compiled programs (or set DAHJAX_NO_CACHE=1)"
    )
