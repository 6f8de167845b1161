import json

import numpy as np
import pytest

import dahjax as dj
from benchmarks.accuracy.small_pilots import MODELS
from dahjax.fitting.optimiser import compiled_newton as program
from dahjax.fitting.optimiser import scaled_regression as problem
from dahjax.fitting.optimiser.newton import ITERATION_LIMIT
from dahjax.fitting.optimiser.row_derivatives import _derive_blocks

ENDPOINT = {"window": 90, "min_stay": 4}
SCOPE = "(age_over_50 + bmi_high + sex) * treatment + country"
ZIPIG = {"extension": ["ZIPIG"], "care": []}


@pytest.fixture(scope="module")
def selected(pilot):
    return dj.select(pilot, **ENDPOINT, terms=SCOPE)


@pytest.fixture(scope="module")
def large_cohort():
    table = dj.Notacs().simulate(20_000, seed=1)
    return table.astype({"country": "category"}).assign(
        country=lambda t: t["country"].cat.reorder_categories(["UK", "Australia", "New Zealand"])
    )


def test_the_search_is_no_worse_than_gamlss_and_compiles_nothing_for_its_terms(pilot, reference):
    case = json.loads((reference / "fits.json").read_text())["gamlss_stepwise"]
    dj.select(pilot, **ENDPOINT, terms="sex", families=ZIPIG)
    programs = program.fit_batch._cache_size(), _derive_blocks._cache_size()
    fit = dj.select(pilot, **ENDPOINT, terms=case["scope"], families=ZIPIG)
    assert fit.parts["extension"].gaic() <= case["gaic"]
    assert (program.fit_batch._cache_size(), _derive_blocks._cache_size()) == programs


def test_the_path_descends_to_the_best_family_whose_formulas_give_the_same_fit(selected, pilot):
    path = selected.selection
    assert (path.groupby(["part", "family"])["gaic"].diff().dropna() < 0).all()
    for name, part in selected.parts.items():
        steps = path[path["part"] == name]
        assert part.gaic() == pytest.approx(steps["gaic"].min(), abs=1e-3)
        assert set(steps.query("chosen")["family"]) == {part.family}
    parts = {
        name: dj.Part(part.family, **part.formulas)
        for name, part in selected.parts.items()
        if name != "death"
    }
    assert dj.fit(pilot, **ENDPOINT, **parts).gaic() == pytest.approx(selected.gaic(), abs=1e-3)
    assert {"add", "drop"} <= set(path["action"])
    assert "extension" in parts["care"].mu
    assert "With 1 death, no terms were tried for death." in selected.warnings


def test_interactions_keep_their_margins(selected, cohort):
    only_interaction = dj.select(cohort, **ENDPOINT, terms="treatment:bmi_high", families=ZIPIG)
    for fit in (selected, only_interaction):
        formulas = [text.split(" + ") for part in fit.parts.values() for text in part.formulas.values()]
        assert any(":" in term for terms in formulas for term in terms)
        assert all(set(term.split(":")) <= set(terms) for terms in formulas for term in terms)


def test_a_large_cohort_gives_back_table_2(large_cohort):
    ours = dj.fit(large_cohort, **ENDPOINT, **MODELS["Table 2"]).coefficients.replace({"p_death": "mu"})
    both = ours.merge(dj.Notacs().coefficients, on=["part", "parameter", "term"], suffixes=("", "_true"))
    inside = both[both["estimate_true"].abs() < 30]
    assert len(both) == len(ours) == 26
    # The chance that any of 23 normal deviates passes 3.7 is 0.005.
    assert (abs(inside["estimate"] - inside["estimate_true"]) < 3.7 * inside["std_error"]).all()


def test_selection_finds_treatment_by_bmi_and_nothing_else(large_cohort):
    fit = dj.select(large_cohort[:8000], **ENDPOINT, terms=SCOPE, families=ZIPIG, penalty=np.log(8000))
    formulas = {name: set(text.split(" + ")) for name, text in fit.parts["extension"].formulas.items()}
    both = {"treatment", "bmi_high", "bmi_high:treatment", "sex", "country"}
    assert formulas == {"mu": both | {"age_over_50"}, "sigma": both, "p_zero": {"1"}}
    assert fit.parts["death"].formulas == {"p_death": "1"}


def test_one_parameter_parts_and_kept_terms(cohort):
    table = cohort.assign(died=(cohort["id"] % np.where(cohort["sex"], 4, 20) == 0).astype(int))
    families = {"extension": ["PO"], "care": []}
    options = {"terms": {"death": "sex + treatment"}, "keep": "id", "families": families, "penalty": 8}
    fit = dj.select(table[:500], **ENDPOINT, **options)
    assert [part.formulas for part in fit.parts.values()] == [{"p_death": "sex"}, {"mu": "id"}]


@pytest.mark.parametrize("model", dj.COMPARATORS)
def test_comparators_are_selected_from_totals_alone(model, pilot):
    dah = (90 - pilot["initial_stay"] - pilot["care_days"]) * (1 - pilot["died"])
    totals = pilot.drop(columns=["initial_stay", "care_days"]).assign(dah=dah)
    fit = dj.select(totals, **ENDPOINT, terms="country + sex", model=model)
    assert fit.name == model
    assert fit.gaic() < dj.fit_comparator(totals, model, **ENDPOINT).gaic() - 2


def test_a_candidate_that_fails_is_counted_and_gets_one_more_start(pilot, monkeypatch):
    run, failures = problem.Problem.minimise, []

    def failing_with_covariates(regression, starts):
        result = run(regression, starts)
        if starts.shape[1] <= 2:
            return result
        failures.extend(starts)
        return result._replace(status=np.full_like(result.status, ITERATION_LIMIT))

    monkeypatch.setattr(problem.Problem, "minimise", failing_with_covariates)
    fit = dj.select(pilot, **ENDPOINT, terms="country", families={"extension": ["PIG"], "care": []})
    assert fit.parts["extension"].formulas == {"mu": "1", "sigma": "1"}
    assert "The search passed over 2 candidates that did not converge." in fit.warnings
    assert len(failures) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "flipped"}, "no model 'flipped'"),
        ({"model": "flipped_poisson", "families": ZIPIG}, "one family"),
        ({"families": ["PIG"]}, "by part"),
        ({"families": {"extention": ["PIG"]}}, "Did you mean 'extension'"),
        ({"families": {"extension": []}}, "Give a list"),
        ({"families": {"care": ["ZAB"]}}, "no family 'ZAB'"),
        ({"terms": {"home": "sex"}}, "no part searched"),
        ({"terms": "sex + (1 | country)"}, "no random effects"),
        ({"terms": "sex - 1"}, "keeps the intercept"),
        ({"terms": "sax"}, "Did you mean 'sex'"),
        ({"terms": "dah"}, "is an outcome"),
        ({"penalty": -1}, "penalty is -1"),
    ],
)
def test_impossible_searches_are_refused(options, message, pilot):
    with pytest.raises(dj.InputError, match=message):
        dj.select(pilot, **ENDPOINT, **options)
