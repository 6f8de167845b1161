import numpy as np
import pandas as pd
import pytest

import dahjax as dj
from dahjax.report.answer import answer_lines
from dahjax.report.content import Content, about
from dahjax.report.phrases import percent
from dahjax.report.protocol import protocol_paragraph
from tests.studies import EFFECT, ENDPOINT, NO_SENSITIVITY, PILOT, TRIAL, write_study

NO_BOOTSTRAP = "[uncertainty]\nenabled = false"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return dj.run_study(
        write_study(tmp_path_factory.mktemp("answer"), PILOT, ENDPOINT, EFFECT, TRIAL, NO_BOOTSTRAP)
    )


def test_the_size_its_range_and_its_greatest_mover_come_first(results):
    sizes = results.tables["sensitivity"]["n"]
    size, spread, mover = str(results).split("\n\n")[1].splitlines()
    assert size.startswith(f"Enrol {results.n} patients")
    assert f"need from {sizes.min()} to {sizes.max()} patients" in spread
    assert mover.endswith(
        f"the weakest effect with this difference in medians, the trial needs {sizes.max()}."
    )


def test_a_reading_that_no_size_serves_leaves_the_range_open(results):
    table = results.tables["sensitivity"].copy()
    table.loc[1, "n"] = pd.NA
    _, spread, mover = answer_lines(results.values, results.tables | {"sensitivity": table})
    assert "with no limit" in spread
    assert mover.endswith("no size is enough.")
    assert "none is enough" in [text.get_text() for text in dj.plot_sensitivity(table).axes[0].texts]


def test_the_forest_has_a_dot_at_each_size(results):
    table = results.tables["sensitivity"]
    dots = [
        line.get_xydata()[1] for line in dj.plot_sensitivity(table).axes[0].lines if line.get_marker() == "o"
    ]
    assert {row: n for n, row in dots} == table["n"].dropna().to_dict()


def test_the_power_axis_ends_soon_after_the_rise():
    table = pd.DataFrame(
        {"n": range(100, 2001, 100), "power": [0.4, 0.7, 0.9] + [1] * 17, "type1_error": 0.05}
    )
    assert 400 < dj.plot_power(table, alpha=0.05, trials=1000).axes[0].get_xlim()[1] < 600
    table.loc[19, "power"] = 0.5
    assert dj.plot_power(table, alpha=0.05, trials=1000).axes[0].get_xlim()[1] > 2000


def test_from_a_mean_and_sd_the_range_holds_the_size_of_the_t_formula(tmp_path):
    summaries = "[endpoint]\nwindow = 28\n[control.summaries]\nmean_dah = 16.4\nsd_dah = 11.3"
    results = dj.run_study(write_study(tmp_path, summaries, "[effect]\nmean_difference = 2.6", TRIAL))
    sizes = results.tables["sensitivity"]["n"]
    assert "counts every day away from home" in protocol_paragraph(results.values, results.tables)
    assert sizes.min() < 796 < sizes.max()
    assert f"from {sizes.min()} to {sizes.max():,} patients" in results.summary.splitlines()[1]


def test_a_boundary_is_a_note_only_if_it_is_harmless(results, tmp_path):
    assert not results.warnings
    assert "no excess zeros" in results.notes[0]
    pilot = pd.DataFrame({"died": 0, "initial_stay": 4 + np.random.default_rng(0).geometric(0.2, 100)})
    pilot.to_csv(tmp_path / "pilot.csv", index=False)
    study = write_study(
        tmp_path, '[data]\nfile = "pilot.csv"', ENDPOINT, EFFECT, TRIAL, NO_BOOTSTRAP, NO_SENSITIVITY
    )
    assert any("p_death (Intercept) is at a boundary" in each for each in dj.run_study(study).warnings)


def test_a_failed_check_names_the_better_family_and_its_size(tmp_path):
    random = np.random.default_rng(0)
    stays = 4 + random.lognormal(2.5, 0.08, 300).round().astype(int)
    pd.DataFrame({"died": np.arange(300) // 290, "initial_stay": stays}).to_csv(
        tmp_path / "pilot.csv", index=False
    )
    effect = '[effect]\nparameter = "stay"\nmean_difference = 0.5'
    sections = ['[data]\nfile = "pilot.csv"', ENDPOINT, effect, TRIAL, NO_BOOTSTRAP, NO_SENSITIVITY]
    poor = dj.run_study(write_study(tmp_path, *sections))
    better = dj.run_study(write_study(tmp_path, *sections, '[model]\nextension.family = "LOGNO"'))
    assert f"log-normal stays fit much better, and need {better.n} patients" in poor.summary.splitlines()[1]
    assert "fits the pilot poorly" in poor.warnings[0]
    assert "poorly" not in str(better)
    assert "fits the pilot poorly" in protocol_paragraph(poor.values, poor.tables)


def test_with_no_better_family_a_poor_fit_gives_the_size_of_the_pilots_own_patients(results):
    own = results.tables["sensitivity"].query("group == 'pilot'")["n"].item()
    assert answer_lines(results.values | {"checks": {"poor": True}}, results.tables)[-1].endswith(
        f"need {own}."
    )


def test_the_protocol_states_the_minimum_stay(results):
    assert "The minimum stay is 4 days." in protocol_paragraph(results.values, results.tables)


def test_follow_up_that_ends_early_is_weighted_and_its_assumption_shown(tmp_path):
    # Two of ten die on day 1, four are lost on day 2, and one of the last four dies: 1 − 0.8 × 0.75.
    pilot = {"died": [1, 1, 0, 0, 0, 0, 1, 0, 0, 0], "last_known_day": [1, 1, 2, 2, 2, 2, 9, 90, 90, 90]}
    pd.DataFrame(pilot).assign(initial_stay=[4] * 7 + [6, 10, 14]).to_csv(tmp_path / "pilot.csv", index=False)
    sections = [
        '[data]\nfile = "pilot.csv"',
        ENDPOINT,
        "[effect]\nodds_ratio = 2",
        TRIAL,
        NO_BOOTSTRAP,
        NO_SENSITIVITY,
    ]
    results = dj.run_study(write_study(tmp_path, *sections), out=tmp_path / "out")
    assert results.values["data"]["mean"] == pytest.approx(0.6 * 80)
    assert results.values["effect"]["by_arm"]["mortality"][0] == pytest.approx(0.4)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "being lost is unrelated" in page.partition('id="assumptions"')[2].partition('id="warnings"')[0]
    assert "Weighted pilot: deaths (4)" in page


def test_the_gravest_warning_comes_first_and_asides_last():
    invalid, poor, other = (
        "The test welch does not hold its size.",
        "The model fits the pilot poorly.",
        "Other.",
    )
    remarks = [*about("In the grid", [invalid + " Again."]), other, poor, invalid]
    assert Content(remarks=remarks).warnings == (invalid, poor, other, f"In the grid: {invalid} Again.")


@pytest.mark.parametrize(
    ("share", "decimals", "text"),
    [(0, 2, "<0.01%"), (4e-5, 2, "<0.01%"), (0.5, 1, "50.0%"), (0.996, 0, ">99%")],
)
def test_a_simulated_share_is_never_certain(share, decimals, text):
    assert percent(share, decimals) == text
