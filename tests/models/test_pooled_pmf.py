import jax
import numpy as np
import pytest
from scipy import stats

import dahjax as dj
from dahjax.distributions import base
from dahjax.models import pooled_pmf

WINDOW, WEIGHTS = 12, np.array([0.1, 0.2, 0.3, 0.4])
FLOORS, DEATHS, STAYS = np.array([2, 3, 2, 2]), np.array([0.1, 0, 0.2, 0.05]), np.array([2.0, 5, 9, 1])
# By kind and extension. The first and last kinds share a table, and the second differs by its minimum stay.
CARE = np.array([[0.1, 0.3], [0.1, 0.3], [0.4, 0.2], [0.1, 0.3]])


def mixture(window=WINDOW, kinds=slice(None)):
    components = dj.DivideAndConquer(
        window=window,
        min_stay=FLOORS[kinds],
        p_death=DEATHS[kinds],
        extension=dj.Poisson(STAYS[kinds]),
        care=dj.ByExtension(dj.Binomial(CARE[kinds])),
        protocol=dj.Categorical([0.1, 0.2, 0.3, 0.4]),
    )
    return dj.Mixture(components, WEIGHTS[kinds])


def enumerated():
    pmf = np.zeros(WINDOW + 1)
    for weight, floor, death, mu, care in zip(WEIGHTS, FLOORS, DEATHS, STAYS, CARE, strict=True):
        pmf[0] += weight * death
        stays = [
            (min(day, floor), 0, chance * np.exp(-mu)) for day, chance in enumerate([0.1, 0.2, 0.3, 0.4])
        ]
        stays += [(min(floor + days, WINDOW), 1, stats.poisson.pmf(days, mu)) for days in range(1, 99)]
        for stay, extended, chance in stays:
            days = np.arange(WINDOW - stay + 1)
            home = stats.binom.pmf(days, WINDOW - stay, 1 - care[extended])
            pmf[days] += weight * (1 - death) * chance * home
    return pmf


@pytest.mark.parametrize("room", [0, 2**20])
def test_it_equals_enumeration_whether_or_not_tables_are_kept(x64, monkeypatch, room):
    for name, value in {"_kept": {}, "_MOST_BYTES": room, "_CELLS_AT_ONCE": 300}.items():
        monkeypatch.setattr(pooled_pmf, name, value)
    for _ in range(2):
        np.testing.assert_allclose(mixture().pmf(), enumerated(), rtol=1e-11)
    assert len(pooled_pmf._kept) == bool(room)


def test_the_traced_pmf_is_the_same(x64):
    np.testing.assert_allclose(jax.jit(lambda model: model.pmf())(mixture()), enumerated(), rtol=1e-11)


def test_a_kept_table_follows_an_array_that_is_changed_in_place(x64):
    model = mixture(kinds=[0, 2])
    before = model.mean()
    model.components.care.distribution.mu[0] = 0.9
    assert model.mean() < before - 0.5


def test_other_windows_and_numbers_of_kinds_need_no_other_program(x64):
    mixture().pmf()
    programs = base._pmf.unoptimised._cache_size(), base._pmf._cache_size()
    assert mixture(40, slice(3)).pmf().sum() == pytest.approx(1)
    assert (base._pmf.unoptimised._cache_size(), base._pmf._cache_size()) == programs


@pytest.mark.parametrize("name", ["extension.mu", "care.mu", "protocol.probabilities"])
def test_the_quick_way_along_a_parameter_is_the_shifted_models_pmf(x64, name):
    np.testing.assert_allclose(mixture()._pooled_along(name)(0.7), mixture().shift({name: 0.7}).pmf(), 1e-12)
