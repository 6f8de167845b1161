import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import dahjax as dj
from dahjax.trials.engine import runner
from tests.monte_carlo import Pmf
from tests.studies import EFFECT, ENDPOINT, PARAMETERS, write_study

ROOT = Path(__file__).parents[3]
ARMS = Pmf(0.5, 0.3, 0.2), Pmf(0.48, 0.3, 0.22)
SIZES = [20, 200, 20_000]
PROGRAM = f"""
import os, sys, jax, dahjax as dj
from dahjax.runtime.hosts import join_hosts
from tests.monte_carlo import Pmf
if "DAHJAX_PROCESSES" in os.environ:
    join_hosts()
arms = Pmf(*{ARMS[0].pmf().tolist()}), Pmf(*{ARMS[1].pmf().tolist()})
table = dj.power(*arms, n={SIZES}, trials=int(sys.argv[1]), checkpoint=sys.argv[2])
open(f"{{sys.argv[2]}}.{{jax.process_index()}}", "w").write(f"{{jax.device_count()}} {{table.to_csv()}}")
"""


def expected(devices, trials):
    return f"{devices} {dj.power(*ARMS, n=SIZES, trials=trials, threads=1).to_csv()}"


def start(path, trials, **environment):
    command = [sys.executable, "-c", PROGRAM, str(trials), str(path)]
    return subprocess.Popen(command, cwd=ROOT, env=os.environ | environment)


@pytest.mark.parametrize("devices", [2, 4])
@pytest.mark.slow
def test_any_number_of_devices_gives_one_table(tmp_path, devices):
    assert start(tmp_path / "run", 20_001, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES=str(devices)).wait() == 0
    assert (tmp_path / "run.0").read_text() == expected(devices, 20_001)


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path):
    path, trials = tmp_path / "run", 1_000_000
    process = start(path, trials)
    while process.poll() is None and not path.exists():
        time.sleep(0.002)
    process.kill()
    process.wait()
    assert f'"done": {trials}' not in path.read_text()
    resumed = dj.power(*ARMS, n=SIZES, trials=trials, checkpoint=path)
    assert resumed.equals(dj.power(*ARMS, n=SIZES, trials=trials))


def on_loopback(script, *arguments):
    """Runs a shell script that starts two processes, in a network of their own."""
    isolated = ["unshare", "--net", "--uts", "--map-root-user", "sh", "-c"]
    loopback = "hostname localhost && ip link set lo up"
    if not shutil.which("unshare") or subprocess.run([*isolated, loopback], capture_output=True).returncode:
        pytest.skip("needs Linux network namespaces and the ip command, to keep the processes on loopback")
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()} | {
        "JAX_PLATFORMS": "cpu",
        "JAX_COORDINATOR_ADDRESS": "127.0.0.1:7731",
        "JAX_COORDINATOR_BIND_ADDRESS": "127.0.0.1:7731",
        "DAHJAX_PROCESSES": "2",
    }
    command = [*isolated, f"{loopback} && {{ {script}; }}", sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=ROOT, env=environment, check=True, timeout=240, stdout=subprocess.PIPE, text=True
    ).stdout


@pytest.mark.slow
def test_two_processes_give_the_same_table(tmp_path):
    one = '"$0" -c "$1" 100001 "$2"'
    on_loopback(f"DAHJAX_PROCESS=1 {one} & DAHJAX_PROCESS=0 {one} && wait $!", PROGRAM, tmp_path / "run")
    assert (tmp_path / "run.0").read_text() == (tmp_path / "run.1").read_text() == expected(2, 100_001)


@pytest.mark.slow
def test_processes_that_are_asked_to_end_save_and_leave(tmp_path):
    study = write_study(tmp_path, ENDPOINT, PARAMETERS, EFFECT, "[trial]\ntrials = 100_000_000")
    one = 'timeout -s KILL 200 "$0" -m dahjax design "$1" --out "$2" --distributed'
    codes = on_loopback(
        f"DAHJAX_PROCESS=0 {one} & first=$!; DAHJAX_PROCESS=1 {one} & second=$!;"
        'until ls "$2"/.checkpoints/*.json >/dev/null 2>&1 || ! kill -0 $first; do sleep 0.1; done;'
        "kill $first $second; wait $first; echo $?; wait $second; echo $?",
        study,
        tmp_path,
    )
    assert codes.split()[-2:] == ["143", "143"]
    (saved,) = tmp_path.glob(".checkpoints/*.json")
    assert all(run["done"] > 0 for run in json.loads(saved.read_text())["runs"].values())


@pytest.mark.parametrize("devices", [1, 2, 3, 8, 16])
def test_every_accelerator_gets_a_block_of_the_default_trials(monkeypatch, devices):
    monkeypatch.setattr(runner, "runs_on_cpu", lambda: False)
    monkeypatch.setattr(runner.jax, "device_count", lambda: devices)
    assert len(range(0, 10_000, runner.shared_block(runner.block_size(2000), 10_000))) == devices


def test_a_table_whose_counts_would_not_fit_is_refused_before_any_trial():
    work = runner.Work("large", pytest.fail, None, range(100), (2, 10_000, 1, 10, 3))
    with pytest.raises(dj.InputError, match="60,000,000 numbers, above the limit of 40,000,000"):
        runner.tallies_of(work, runner.Run(), None)
