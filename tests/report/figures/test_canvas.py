import io
import re
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

import dahjax as dj
from dahjax.report.figures.canvas import line_styles, panel_title, plain, svg_text
from tests.checks.pilots import simulated_pilot
from tests.report.figures.drawn import assert_fits, texts
from tests.scenario import CONTROL

LABELS = ["<script>alert(1)</script>", "$x$", r"$\broken{$", "_x", "=1+1", 'id="a" url(#b) & c', "対照群"]


def test_labels_stay_plain_text():
    svg = svg_text(dj.plot_dah(models=dict.fromkeys([*LABELS, "bell\x07\nend"], CONTROL)), '"><script>')
    root = ElementTree.fromstring(svg)
    assert "<script" not in svg
    assert root.get("aria-label") == '"><script>'
    assert {*LABELS, "bell  end"} <= set(root.itertext())


def test_svg_is_the_same_each_time_and_shares_no_id_or_style_with_the_page():
    pilot = simulated_pilot()
    first, again, other = (svg_text(dj.plot_dah(rows, window=90)) for rows in (pilot, pilot, pilot[1:]))
    assert first == again
    ids = re.findall(r'\bid="([^"]+)"', first + other)
    assert len(ids) == len(set(ids))
    assert (
        set()
        < set(re.findall(r'(?:url\(|href=")#([^)"]+)', first))
        <= set(re.findall(r'id="([^"]+)"', first))
    )
    assert "<style" not in first


def test_a_figure_saves_as_pdf_and_svg_and_leaves_the_settings_alone():
    before = dict(dict.items(matplotlib.rcParams))
    figure = dj.plot_dah(simulated_pilot(), {"$x$": CONTROL})
    for kind, start in (("pdf", b"%PDF"), ("svg", b"<?xml")):
        figure.savefig(file := io.BytesIO(), format=kind)
        assert file.getvalue().startswith(start)
    assert figure._repr_svg_().startswith("<svg")
    assert dict(dict.items(matplotlib.rcParams)) == before


def test_drawing_needs_no_pyplot():
    source = (
        "import sys, pandas, dahjax as dj;"
        "dj.plot_dah(pandas.DataFrame({'dah': [1, 2]}), window=5)._repr_svg_();"
        "print('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", source], text=True).strip() == "False"


def test_a_users_automatic_layout_moves_nothing():
    boxes = []
    for settings in ({}, {"figure.constrained_layout.use": True}, {"figure.autolayout": True}):
        with matplotlib.rc_context(settings):
            svg_text(figure := dj.plot_dah(models=CONTROL))
            boxes.append(figure.axes[0].get_position().bounds)
    np.testing.assert_allclose(boxes[1:], [boxes[0]] * 2)


def test_many_long_labels_fit_and_stay_distinct():
    labels = [f"{'A very long description of a model ' * 4}{index}" for index in range(12)]
    figure = dj.plot_dah(models=dict.fromkeys(labels, CONTROL))
    assert_fits(figure)
    assert len({text for text in texts(figure) if text.startswith("A very")}) == 12


def test_no_two_series_look_alike_and_a_model_keeps_its_colour():
    keys = [(model, stay) for model in dj.COMPARATORS for stay in (0, 4)]
    for labels in (keys, range(24)):
        assert len({(style["marker"], style["linestyle"]) for style in line_styles(labels)}) == len(labels)
    assert line_styles(keys[-1:]) == line_styles(keys)[-1:]


def test_comparison_keys_are_worded():
    assert plain(("flipped_poisson", 0)) == "Flipped Poisson, no minimum stay"
    assert panel_title(("flipped_poisson", 4), 3) == "Flipped Poisson,\n4-day minimum stay"


@pytest.mark.parametrize(
    "name", ["calibration", "discrepancy", "interim", "power", "qq", "size_grid", "size_uncertainty", "worms"]
)
def test_the_wrong_kind_of_result_is_refused_with_a_remedy(name):
    with pytest.raises(dj.InputError, match="Give"):
        getattr(dj, f"plot_{name}")(CONTROL)
