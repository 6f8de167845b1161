"""What Windows lacks or forbids, imitated here. It is no substitute for a run on Windows or macOS."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import dahjax as dj

# Run before dahjax is imported. The libraries below it have their own Windows builds, so they load first.
AS_ON_WINDOWS = """
import os, shutil, signal, sys, warnings
import jax, matplotlib.figure, pandas, platformdirs, scipy.special, tqdm

for name in (
    "chown fchmod fchown fdatasync fork getegid geteuid getgid getloadavg getpgid getuid killpg mkfifo nice "
    "O_DIRECTORY O_NOFOLLOW O_NONBLOCK pread pwrite sched_getaffinity setsid statvfs sysconf uname"
).split():
    vars(os).pop(name, None)
for name in "alarm pthread_sigmask setitimer SIGALRM SIGHUP SIGKILL SIGPIPE SIGQUIT SIGUSR1 SIGUSR2".split():
    vars(signal).pop(name, None)
sys.modules.update(dict.fromkeys(["fcntl", "grp", "pwd", "resource", "termios"]))
warnings.filterwarnings("error", category=EncodingWarning, module="dahjax")


def forbid(event, arguments):
    if event == "open" and str(arguments[0]).startswith("/proc/"):
        raise FileNotFoundError(arguments[0])
    if event in ("os.rename", "os.remove"):
        held = {os.path.realpath(f"/proc/self/fd/{each}") for each in os.listdir("/proc/self/fd")}
        for path in arguments[: 2 if event == "os.rename" else 1]:
            if os.path.realpath(path) in held:
                raise SystemExit(f"{path} is moved or deleted while it is open.")


sys.addaudithook(forbid)
"""
MAIN_JOB = """
from dahjax.cli import main

for command in (["init", "Łódź pilot.csv"], ["design", "mine.toml", "--out", "Wyniki é"]):
    sys.argv[1:] = command
    assert main() == 0
"""
STUDY = """
title = "Łódź ≥ 65"
data.file = '.\\Łódź pilot.csv'
endpoint = { window = 90, min_stay = 4 }
effect = { parameter = "stay", mean_difference = 2 }
sensitivity.enabled = false
uncertainty.replicates = 20
output.workbook = true
"""

pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="the imitation finds open files as Linux does"
)


def as_on_windows(code, folder):
    command = [sys.executable, "-X", "warn_default_encoding", "-c", AS_ON_WINDOWS + code]
    environment = os.environ | {"PYTHONIOENCODING": "cp437", "PYTHONPATH": str(Path(dj.__file__).parents[1])}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="cp437")


def test_the_main_job_needs_no_posix_call_open_file_rename_or_utf8_console(pilot, tmp_path):
    pilot.to_csv(tmp_path / "Łódź pilot.csv", index=False, lineterminator="\r\n")
    (tmp_path / "mine.toml").write_text(STUDY, "utf-8-sig", newline="\r\n")
    (out := tmp_path / "Wyniki é").mkdir()
    (out / "report.html").write_text("An earlier report.", "utf-8")
    done = as_on_windows(MAIN_JOB, tmp_path)
    assert done.returncode == 0, done.stderr
    assert f"{dj.load_results(out).n:,} patients" in done.stdout
    assert "Łódź ≥ 65" in (out / "report.html").read_text("utf-8")
    assert not [path for path in out.iterdir() if path.name.startswith(".")]


def test_the_imitation_refuses_to_rename_an_open_file(tmp_path):
    done = as_on_windows("with open('a', 'wb'):\n    os.replace('a', 'b')", tmp_path)
    assert "while it is open" in done.stderr
