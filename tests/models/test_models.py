import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import dahjax as dj
from tests.goodness_of_fit import assert_follows
from tests.scenario import CONTROL, EXPECTED, TREATED

WINDOW = 8
PROTOCOL = np.array([0.1, 0.2, 0.3, 0.4])
CARE_SHARE = special.expit(-1 + 0.4 * np.arange(WINDOW + 1))


def linked(mu=2.0, min_stay=3):
    return dj.DivideAndConquer(
        window=WINDOW,
        min_stay=min_stay,
        p_death=0.1,
        extension=dj.Poisson(mu),
        care=dj.ByExtension(dj.ZeroInflated(dj.Binomial(CARE_SHARE), p_zero=0.5)),
        protocol=dj.Categorical(PROTOCOL),
    )


def enumerated(mu=2.0, min_stay=3):
    """The chance of each (stay, care) of a survivor of `linked`, from equation 1 by brute force."""
    table = np.zeros((WINDOW + 1, WINDOW + 1))
    for days, protocol, care in itertools.product(range(60), range(4), range(WINDOW + 1)):
        extension = min(days, WINDOW - min_stay)
        stay = min_stay + extension if extension else min(protocol, min_stay)
        p_care = 0.5 * (care == 0) + 0.5 * stats.binom.pmf(care, WINDOW - stay, CARE_SHARE[extension])
        table[stay, care] += 0.9 * stats.poisson.pmf(days, mu) * PROTOCOL[protocol] * p_care
    return table


def dah_pmf(table):
    stay, care = np.indices(table.shape)
    pmf = np.bincount(np.maximum(WINDOW - stay - care, 0).ravel(), table.ravel())
    pmf[0] += 0.1
    return pmf


def every_survivor():
    stay, care = np.indices((WINDOW + 1, WINDOW + 1))
    return dj.Patients(np.zeros_like(stay, bool), stay, care, WINDOW - stay - care)


@pytest.fixture(scope="module")
def tables():
    return enumerated(), enumerated(5.0, 2)


def test_pmf_matches_the_reference(x64):
    np.testing.assert_allclose(CONTROL.pmf(), EXPECTED["control_pmf"], atol=1e-14, rtol=0)
    np.testing.assert_allclose(TREATED.pmf(), EXPECTED["treated_pmf"], atol=1e-9, rtol=0)
    assert CONTROL.median() == EXPECTED["control_median"]
    assert CONTROL.mean() == pytest.approx(np.arange(91) @ EXPECTED["control_pmf"])
    cdf = np.cumsum(EXPECTED["control_pmf"])
    np.testing.assert_array_equal(CONTROL.quantile([0.01, 0.25, 1]), [*cdf.searchsorted([0.01, 0.25]), 86])


def test_float32_pmf_is_close():
    assert CONTROL.pmf().dtype == np.float32
    np.testing.assert_allclose(CONTROL.pmf(), EXPECTED["control_pmf"], rtol=2e-5)


def test_linked_model_with_protocol_matches_enumeration(x64, tables):
    np.testing.assert_allclose(linked().pmf(), dah_pmf(tables[0]), atol=1e-13)
    np.testing.assert_allclose(np.exp(linked().log_prob(every_survivor())), tables[0], atol=1e-13)
    assert linked().log_prob(dj.Patients(True, np.nan, -1, 0)) == pytest.approx(np.log(0.1))


@pytest.mark.parametrize("kind", ["plain", "mixture", "strata"])
def test_populations_match_enumeration_and_their_samplers(x64, tables, kind):
    model = {
        "plain": linked(),
        "mixture": dj.Mixture(linked(np.array([2.0, 5.0]), np.array([3, 2])), [1, 3]),
        "strata": dj.Strata({"a": linked(), "b": linked(5.0, 2)}, shares={"b": 3, "a": 1}),
    }[kind]
    table = tables[0] if kind == "plain" else (tables[0] + 3 * tables[1]) / 4
    np.testing.assert_allclose(model.pmf(), dah_pmf(table), atol=1e-13)
    np.testing.assert_allclose(np.exp(model.log_prob(every_survivor())), table, atol=1e-13)
    died, stay, care, dah = map(np.asarray, model.sample(jax.random.key(2), (400, 250)))
    assert_follows(dah, dah_pmf(table))
    assert_follows(np.where(died, table.size, stay * (WINDOW + 1) + care), np.r_[table.ravel(), 0.1])


def test_without_care_the_endpoint_is_the_initial_stay(x64):
    model = dj.DivideAndConquer(window=10, min_stay=2, p_death=0.1, extension=dj.Poisson(4.0))
    away = np.r_[stats.poisson.pmf(np.arange(8), 4), stats.poisson.sf(7, 4)]
    expected = np.r_[0.9 * away[::-1], 0, 0] + 0.1 * (np.arange(11) == 0)
    np.testing.assert_allclose(model.pmf(), expected, atol=1e-14)
    flipped = dj.Flipped(window=10, min_stay=2, p_death=0.1, away=dj.Poisson(4.0))
    np.testing.assert_allclose(flipped.pmf(), expected, atol=1e-14)
    assert model.log_prob(dj.Patients(False, 3, 1, 6)) == -np.inf


@pytest.mark.parametrize(
    "model",
    [
        dj.Flipped(window=20, min_stay=3, p_death=0.05, away=dj.DiscreteLogNormal(1.5, 1.0)),
        dj.ZeroAdjusted(window=20, min_stay=3, home=dj.Hurdle(dj.DiscreteBeta(0.8, 0.2), 0.1)),
    ],
    ids=["flipped", "zero_adjusted"],
)
def test_comparators_agree_with_themselves(x64, model):
    pmf, days = np.asarray(model.pmf()), np.arange(21)
    assert pmf[17] > 0 == pmf[18:].sum()
    assert_follows(model.sample(jax.random.key(3), 50_000).dah, pmf)
    alive = np.exp(model.log_prob(dj.Patients(days < 0, 20 - days, 0 * days, days)))
    np.testing.assert_allclose(alive[1:], pmf[1:], atol=1e-13)


def test_models_survive_grad_and_vmap(x64):
    mean = jax.jit(lambda c: CONTROL.shift({"care.mu": c, "extension.mu": c}).mean())
    slope = jax.jit(jax.vmap(jax.grad(mean)))(np.array([0.0, -1.0]))
    np.testing.assert_allclose(slope, [(mean(c + 1e-6) - mean(c - 1e-6)) / 2e-6 for c in (0.0, -1.0)], 1e-6)


def test_grad_takes_a_whole_model_with_whole_numbers_in_it(x64):
    model = dj.DivideAndConquer(window=60, min_stay=4, p_death=0, extension=dj.Poisson(mu=3))
    slopes = jax.grad(dj.DivideAndConquer.mean)(model)
    # The mean is (1 − p_death)(window − min_stay − mu).
    assert [slopes.p_death, slopes.extension.mu, slopes.min_stay] == pytest.approx([-53, -1, 0])
    assert type(model.min_stay) is int
    assert {type(axis) for axis in jax.tree.leaves(jax.tree.map(lambda _: 0, model))} == {int}


def test_vmap_of_sample_builds_no_table_for_each_patient(x64, tables):
    def one(key, mu):
        return linked(mu).sample(key)

    arguments = jax.random.split(jax.random.key(4), 50_000), np.full(50_000, 2.0)
    assert f"50000,{WINDOW + 1}" not in str(jax.make_jaxpr(jax.vmap(one))(*arguments))
    assert_follows(jax.jit(jax.vmap(one))(*arguments).dah, dah_pmf(tables[0]))


def test_shift_acts_on_the_link_scale():
    shifted = linked().shift({"p_death": np.log(2), "extension.mu": 1, "protocol.probabilities": np.log(3)})
    assert shifted.p_death == pytest.approx(2 / 11)
    assert shifted.extension.mu == pytest.approx(2 * np.e)
    assert shifted.protocol.probabilities[-1] == pytest.approx(2 / 3)
    assert CONTROL.replace({"care.mu": 0.3}).parameters["care.mu"] == 0.3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CONTROL.replace({"p_death": 1.5}), "p_death is 1.5"),
        (lambda: CONTROL.shift({"extention.mu": 1.0}), "Did you mean 'extension.mu'"),
        (lambda: linked(min_stay=8), "min_stay is 8"),
        (lambda: linked(min_stay=1.5), "min_stay is 1.5"),
        (lambda: dj.DivideAndConquer(window=0, p_death=0, extension=dj.Poisson(1)), "window is 0"),
        (lambda: dj.DivideAndConquer(window=9, p_death=0, extension=None), "extension is None"),
        (lambda: dj.Mixture(linked(np.ones(3)), [1, 1]), "2 weights"),
        (lambda: dj.Mixture([CONTROL] * 9, [1] * 9), r"^components is a list\. .{,250}$"),
        (lambda: dj.Strata({"a": linked(), "b": CONTROL}), "one window"),
    ],
)
def test_impossible_input_is_named(build, message):
    with pytest.raises(dj.InputError, match=message):
        build()
