"""Files that R wrote, and the manual's page of R."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import dahjax as dj

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")


def run_r(code, folder):
    (folder / "code.R").write_text(code, "utf-8")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    return subprocess.run(["Rscript", "code.R"], cwd=folder, env=environment, capture_output=True, text=True)


def test_factors_dates_and_gaps_are_as_r_has_them(tmp_path):
    code = """
    patients <- data.frame(
        id = c("007", "010", "123"), index_date = as.Date("2024-03-01"),
        death_date = as.Date(c(NA, "2024-03-09", NA)), smoker = c(TRUE, NA, FALSE), age = c(70L, NA, 55L),
        site = factor(c("York", NA, "Leeds"), levels = c("York", "Leeds")),
        wait = as.difftime(c(48, NA, 12), units = "hours"))
    stays <- data.frame(id = patients$id, start = patients$index_date,
        end = as.POSIXct(c("2024-03-05 23:30", "2024-03-09 08:00", NA), tz = "America/New_York"))
    helper <- function(x) x
    saveRDS(patients, "patients.rds")
    save(helper, patients, stays, file = "study.rda")
    saveRDS(1:3, "vector.rds")
    """
    run_r(code, tmp_path).check_returncode()
    files = tmp_path / "study.rda", tmp_path / "patients.rds"
    derived = dj.derive(*files, window=30, sheet={"episodes": "stays"})
    assert derived.id.tolist() == ["007", "010", "123"]
    assert (derived.died.tolist(), derived.initial_stay.tolist()) == ([0, 1, 0], [4, 8, 30])
    assert derived.site.cat.categories.tolist() == ["York", "Leeds"]
    others = derived[["smoker", "age", "site", "wait"]]
    assert others.loc[1].tolist() == [1, 70, "York", pd.Timedelta(days=2)]
    assert others.loc[2].isna().all()
    with pytest.raises(dj.InputError, match="data frames 'patients', 'stays'"):
        dj.derive(*files, window=30)
    with pytest.raises(dj.InputError, match="holds no data frame"):
        dj.read_pilot(tmp_path / "vector.rds")


@pytest.mark.slow
def test_the_page_gives_the_size_that_python_gives(tmp_path):
    if run_r("library(reticulate)", tmp_path).returncode:
        pytest.skip("R's reticulate package is not installed")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    blocks = re.findall(
        r"^```r\n(.*?)^```", (ROOT / "docs/r.md").read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    finished = run_r("\n".join(blocks), tmp_path)
    assert finished.returncode == 0, finished.stderr
    control = dj.fit(dj.read_pilot(ROOT / "examples/simulated_pilot.csv"), window=90, min_stay=4).model()
    treated = dj.calibrate(control, "stay", mean_difference=2).treated
    assert f"[1] {dj.sample_size(control, treated, power=0.9, seed=1).n}\n" in finished.stdout
    assert finished.stdout.endswith("[1] 199\n")
    assert pd.read_csv(tmp_path / "power.csv").n.tolist() == [1200, 1600, 2000]
