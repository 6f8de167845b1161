import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dahjax as dj
from dahjax.fitting.inference.bootstrap import refit_bootstrap

VERSION_1 = Path(__file__).parents[2] / "formats" / "fit_v1.json"


def reloaded(fit, folder):
    fit.save(folder / "fit.json")
    return dj.load_fit(folder / "fit.json")


def test_a_reloaded_fit_gives_the_same_results(regression, cohort, tmp_path):
    fit = reloaded(regression, tmp_path)
    assert fit.predict(cohort).equals(regression.predict(cohort))
    assert fit.simulate(50, seed=1).equals(regression.simulate(50, seed=1))
    assert fit.coefficients.equals(regression.coefficients)
    assert (str(fit), fit.to_json()) == (str(regression), regression.to_json())
    assert fit.strata("country", sex=1).shares.tolist() == regression.strata("country").shares.tolist()


def test_transforms_keep_what_they_learnt(pilot, tmp_path):
    age = np.random.default_rng(0).uniform(30, 90, 200)
    table = pilot.assign(age=age, mass=age[::-1], sex=pilot["sex"] == 1, site=pd.Categorical(pilot["id"] % 3))
    mu, sigma = "bs(age, df=4) + poly(mass, 2) + sex + site", "scale(age) + cr(mass, df=2)"
    fit = dj.fit_comparator(table, "flipped_negative_binomial", window=90, mu=mu, sigma=sigma)
    new = table[:3].assign(age=[20, 50, 99])
    assert reloaded(fit, tmp_path).predict(new, kind="parameters").equals(fit.predict(new, kind="parameters"))


def test_a_selection_keeps_its_path(pilot, tmp_path):
    fit = dj.select(pilot, window=90, min_stay=4, terms="sex", model="flipped_poisson")
    assert reloaded(fit, tmp_path).selection.equals(fit.selection)


def test_the_file_holds_no_outcome_identifier_or_order(pilot, tmp_path):
    table = pilot.assign(id=[f"patient-{number}" for number in range(200)]).drop(columns="care_days")
    table.loc[0, "initial_stay"] = 987_654_321
    fit, backwards = (dj.fit(rows, window=90, min_stay=4, death="sex") for rows in (table, table[::-1]))
    text = fit.to_json()
    assert any("longest" in warning for warning in fit.warnings)
    assert "longest" not in text
    assert "patient-" not in text
    assert json.loads(text)["covariates"] == {"sex": [0, 1]}
    assert text == backwards.to_json()
    loaded = reloaded(fit, tmp_path)
    assert (fit.has_outcomes, loaded.has_outcomes) == (True, False)
    with pytest.raises(dj.InputError, match="holds no outcomes"):
        refit_bootstrap(loaded, replicates=2)
    with pytest.raises(dj.InputError, match="keeps only"):
        loaded.strata("country")


def test_version_1_still_loads_to_the_fit_of_its_pilot(regression, cohort):
    old, new = (fit.predict(cohort, kind="pmf") for fit in (dj.load_fit(VERSION_1), regression))
    np.testing.assert_allclose(old, new, atol=1e-5)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["version"], 3, "Upgrade dahjax"),
        (["format"], "other", "not a saved fit"),
        (["model"], "flipped_poisson", "parts are not those"),
        (["window"], 10**9, "window"),
        (["min_stay"], 90, "min_stay"),
        (["counts", 0], 10**12, "number of patients"),
        (["counts"], [1], "damaged"),
        (["covariates"], {}, "no column"),
        (["covariates", "country", 0], "Peru", "Peru"),
        (["parts", "care", "family"], "PO", "wrong parameters"),
        (["parts", "care", "estimates"], [1.0], "wrong number"),
        (["parts", "care", "estimates", 0], float("nan"), "finite"),
        (["parts", "care", "covariance", 0, 0], -1, "negative variance"),
        (["parts", "care", "parameters", "mu", "codings"], [], "no coding"),
        (["parts", "care", "parameters", "mu", "names", 1], "other", "do not match"),
    ],
)
def test_a_damaged_file_is_refused(path, value, message, tmp_path):
    place = document = json.loads(VERSION_1.read_text())
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(dj.InputError, match=message):
        dj.load_fit(tmp_path / "fit.json")


def test_a_file_runs_no_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fit.json").write_text(VERSION_1.read_text().replace('"extended"', "\"open('ran', 'w')\""))
    with pytest.raises(dj.InputError, match="not allowed in a formula"):
        dj.load_fit("fit.json")
    assert not Path("ran").exists()


@pytest.mark.parametrize("content", [None, b"", b"\x80\x04K\x01.", b"[" * 2000, b"[]", b'{"format": "dahjax'])
def test_other_files_are_refused(content, tmp_path):
    if content is not None:
        (tmp_path / "fit.json").write_bytes(content)
    with pytest.raises(dj.InputError, match=r"fit\.json"):
        dj.load_fit(tmp_path / "fit.json")
