import jax
import numpy as np
import pytest

import dahjax as dj
from tests.large_trial import noether_size
from tests.scenario import CONTROL

QUARTILES = (0.25, 0.5, 0.75)


def known(window, min_stay, p_death, extension, mu, sigma, p_zero):
    care = dj.Hurdle(dj.BetaBinomial(mu=mu, sigma=sigma), p_zero=p_zero)
    return dj.DivideAndConquer(
        window=window, min_stay=min_stay, p_death=p_death, extension=extension, care=care
    )


def published(model):
    """What a paper would print of a very large cohort of `model`."""
    died, stay, care, dah = map(np.asarray, model.sample(jax.random.key(0), 400_000))
    stay, care = stay[~died], care[~died]

    def quantiles(days):
        return {p: np.quantile(days, p, method="inverted_cdf") for p in QUARTILES}

    return {
        "window": model.window,
        "min_stay": int(model.min_stay),
        "mortality": died.mean().round(3),
        "stay_quantiles": quantiles(stay),
        "mean_stay": stay.mean().round(1),
        "sd_stay": stay.std().round(1),
        "dah_quantiles": quantiles(dah),
        "mean_dah": dah.mean().round(1),
        "readmission_rate": np.mean(care > 0).round(3),
        "readmission_days": care[care > 0].mean().round(1),
    }


def size(model, coefficient):
    return noether_size(model.pmf(), model.shift({"extension.mu": coefficient}).pmf())


@pytest.mark.parametrize(
    ("model", "family"),
    [
        (CONTROL, "PIG"),
        (known(90, 2, 0.08, dj.PoissonInverseGaussian(mu=12.0, sigma=0.8), 0.2, 0.3, 0.6), "PIG"),
        (known(90, 1, 0.03, dj.PoissonInverseGaussian(mu=4.0, sigma=1.0), 0.2, 0.2, 0.88), "PIG"),
        (known(30, 0, 0.2, dj.NegativeBinomial(mu=9.0, sigma=0.6), 0.25, 0.1, 0.8), "NBI"),
    ],
)
def test_a_known_models_summaries_lead_back_to_its_sample_size(model, family):
    found = dj.from_summaries(**published(model), extension=family)
    assert found.table["met"].all()
    for coefficient in (-0.9, -0.3):
        assert size(found.model, coefficient) == pytest.approx(size(model, coefficient), rel=0.1)


def test_the_table_holds_the_models_own_summaries():
    found = dj.from_summaries(window=90, min_stay=4, mean_dah=76, sd_dah=16, dah_quantiles={0.5: 82})
    pmf, days = np.asarray(found.model.pmf(), float), np.arange(91)
    mean = pmf @ days
    expected = [found.model.median(), mean, np.sqrt(pmf @ (days - mean) ** 2)]
    np.testing.assert_allclose(found.table["model"], expected, rtol=1e-4)
    assert "every day away" in found.warnings[1]
    assert "mean_dah" in repr(found)
    assert "<p>Warning: The model has no care part" in found._repr_html_()


@pytest.mark.parametrize(
    ("summaries", "undetermined"),
    [
        ({"mortality": 0.01, "mean_stay": 11, "sd_stay": 12}, set()),
        ({"mean_stay": 11, "sd_stay": 12}, {"p_death"}),
        ({"mortality": 0.01, "stay_quantiles": {0.5: 7}}, {"extension.mu", "extension.sigma"}),
        (
            {"mortality": 0.01, "mean_stay": 11, "sd_stay": 12, "readmission_rate": 0.2},
            {"care.mu", "care.sigma"},
        ),
    ],
)
def test_undetermined_parameters_are_named(summaries, undetermined):
    found = dj.from_summaries(window=90, min_stay=4, **summaries)
    assert set(found.undetermined) == undetermined
    assert all(f"{name} (taken as" in found.warnings[0] for name in undetermined)


def test_quartiles_alone_are_called_rough():
    rough = {"window": 90, "min_stay": 4, "mortality": 0.01, "stay_quantiles": {0.25: 5, 0.5: 7, 0.75: 11}}
    assert "extension.sigma uncertain" in dj.from_summaries(**rough).warnings[-1]
    assert "uncertain" not in repr(dj.from_summaries(**rough, mean_stay=10.8, sd_stay=11.9))


def test_summaries_that_contradict_each_other_are_shown_as_missed():
    found = dj.from_summaries(window=90, mortality=0.01, stay_quantiles={0.5: 30}, mean_stay=5)
    assert not found.table["met"].all()
    assert "misses" in found.warnings[0]


@pytest.mark.parametrize(
    ("summaries", "message"),
    [
        ({"mortality": 0.1}, "Nothing says how long"),
        ({"mean_stay": 9, "mortality": 3}, "a proportion"),
        ({"mean_stay": 9, "mortality": 1}, "no survivors"),
        ({"mean_stay": 2}, "from 4 to 90"),
        ({"mean_dah": float("nan")}, "mean_dah is nan"),
        ({"stay_quantiles": [5, 7]}, "by probability"),
        ({"stay_quantiles": {50: 7}}, "probability in stay_quantiles"),
        ({"stay_quantiles": {0.25: 9, 0.5: 7}}, "do not fall"),
        ({"mean_stay": 9, "readmission_rate": 0, "readmission_days": 4}, "nobody"),
        ({"mean_stay": 9, "readmission_rate": 0.2, "care": None}, "care is None"),
        ({"mean_stay": 9, "extension": "PIGG"}, "Did you mean 'PIG'"),
    ],
)
def test_impossible_summaries_are_refused(summaries, message):
    with pytest.raises(dj.InputError, match=message):
        dj.from_summaries(window=90, min_stay=4, **summaries)
