"""The model that Yuan, Villar and Couturier (2026) fitted to 200 patients of the NOTACS trial."""

import copy
import itertools
from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from dahjax.distributions.families import family
from dahjax.distributions.links import LOGIT
from dahjax.errors import InputError, suggest
from dahjax.limits import MAX_ROWS, checked_seed, whole_number
from dahjax.models.base import Patients
from dahjax.models.batching import take
from dahjax.models.by_extension import ByExtension
from dahjax.models.divide_and_conquer import DivideAndConquer
from dahjax.models.mixture import Mixture, Population
from dahjax.runtime.compiling import cached_jit

_WINDOW, _MIN_STAY = 90, 4
_AUSTRALIA, _NEW_ZEALAND = "country[T.Australia]", "country[T.New Zealand]"
Share = float | Mapping[str, float]
_COUNTRIES = {"UK": 0.65, "Australia": 0.2, "New Zealand": 0.15}
_ASSUMED_SHARES: dict[str, Share] = {"treatment": 0.5, "age_over_50": 0.9, "bmi_high": 0.5, "sex": 0.33}
_ASSUMED_SHARES["country"] = _COUNTRIES
_TABLE_2 = {
    ("death", "mu"): {"Intercept": -4.595},
    ("extension", "mu"): {
        "Intercept": 0.935,
        "age_over_50": 0.939,
        "treatment": -1.236,
        "bmi_high": -0.629,
        "sex": 1.166,
        _AUSTRALIA: 1.136,
        _NEW_ZEALAND: 0.192,
        "treatment:bmi_high": 1.733,
    },
    ("extension", "sigma"): {
        "Intercept": 1.475,
        "treatment": -1.417,
        "bmi_high": -1.088,
        "sex": 1.134,
        _AUSTRALIA: 0.225,
        _NEW_ZEALAND: -1.530,
        "treatment:bmi_high": 2.311,
    },
    ("extension", "p_zero"): {"Intercept": -36.040},
    ("care", "mu"): {"Intercept": -2.917, "extension": 0.070},
    ("care", "sigma"): {"Intercept": -36.075, "treatment": -1.831, "extended": 34.785},
    ("care", "p_zero"): {"Intercept": 2.762, _AUSTRALIA: -0.412, _NEW_ZEALAND: -1.120, "extended": -1.427},
}


class Notacs:
    """The paper's Table 2: days alive and at home at 90 days after cardiac surgery, 4-day minimum stay.

    As printed, the table gives later care to 87% of patients, where the paper reports 23.5%. Here its π_C
    column is the chance of *no* care, and its indicator row is for a stay that *was* extended, which gives
    22.5%. This reading is our inference, not an erratum from the authors.

    The covariates' distribution is not published. They are taken as independent, with assumed `shares` of
    patients for whom `treatment` (0.5), `age_over_50` (0.9), `bmi_high` (0.5) and `sex` (0.33) are 1, and of
    each `country` (UK 0.65, Australia 0.2, New Zealand 0.15). `shares` replaces any of these.

    >>> control = Notacs(shares={"sex": 0.5, "country": {"UK": 1}}).model(treatment=0)
    >>> control.pmf().shape
    (91,)
    """

    def __init__(self, *, shares: Mapping[str, Share] | None = None) -> None:
        if not isinstance(shares, Mapping | None):
            raise InputError(f"shares is {shares!r}. Give them by covariate, as in {{'sex': 0.5}}.")
        given = {_known(name): _checked_share(name, share) for name, share in (shares or {}).items()}
        self._shares = _ASSUMED_SHARES | given

    def __repr__(self) -> str:
        return f"Notacs(shares={self._shares})"

    @property
    def shares(self) -> dict[str, Share]:
        return copy.deepcopy(self._shares)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The published estimates on the log or logit scale. Those near ±36 are boundary estimates."""
        rows = [(*key, term, value) for key, terms in _TABLE_2.items() for term, value in terms.items()]
        return pd.DataFrame(rows, columns=["part", "parameter", "term", "estimate"])

    def model(self, **fixed: object) -> Mixture:
        """The patients with the `fixed` covariates, such as `treatment=0`, averaged over the others."""
        patterns, weights = self._patterns(fixed)
        mixture = Mixture(components=_components(patterns), weights=weights)
        mixture._set("_population", Population(patterns, np.arange(len(patterns)), tuple(patterns.columns)))
        return mixture

    def simulate(self, n: int, *, seed: int = 0, **fixed: object) -> pd.DataFrame:
        """`n` simulated patients, laid out as a pilot. Each one's covariates are drawn from the shares."""
        n, seed = whole_number("n", n, 1, MAX_ROWS), checked_seed(seed)
        patterns, weights = self._patterns(fixed)
        chosen = np.random.default_rng(seed).choice(len(patterns), n, p=weights)
        with jax.enable_x64():
            outcomes = _sample(_components(patterns), chosen, np.int64(seed))
        cohort = patterns.iloc[chosen].reset_index(drop=True)
        cohort.insert(0, "id", np.arange(1, n + 1))
        names = ("died", "initial_stay", "care_days")
        return cohort.assign(**{name: np.asarray(getattr(outcomes, name), np.int64) for name in names})

    def _patterns(self, fixed: Mapping[str, object]) -> tuple[pd.DataFrame, np.ndarray]:
        """Every combination of covariates that occurs, and its share of the patients."""
        levels: dict[str, Mapping[Any, float]] = {
            name: share if isinstance(share, Mapping) else {0: 1 - share, 1: share}
            for name, share in self._shares.items()
        }
        for name, value in fixed.items():
            choices = list(levels[_known(name)])
            if not np.isscalar(value) or value not in choices:
                raise InputError(f"{name} is {value!r}. Give one of {', '.join(map(repr, choices))}.")
            levels[name] = {choices[choices.index(value)]: 1.0}
        patterns = pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))
        weights = np.prod([patterns[name].map(shares) for name, shares in levels.items()], axis=0)
        return patterns[weights > 0], weights[weights > 0] / weights.sum()


@cached_jit()
def _sample(components: DivideAndConquer, chosen: jax.Array, seed: jax.Array) -> Patients:
    return take(components, chosen).sample(jax.random.key(seed), chosen.shape)


def _known(name: str) -> str:
    if name not in _ASSUMED_SHARES:
        raise InputError(f"The NOTACS model has no covariate {name!r}. {suggest(name, _ASSUMED_SHARES)}")
    return name


def _probability(name: str, share: object) -> float:
    if not isinstance(share, Real):
        raise InputError(f"The share of {name} is {share!r}. Give one number from 0 to 1.")
    return LOGIT.checked(f"The share of {name}", float(share))


def _checked_share(name: str, share: object) -> Share:
    if name != "country":
        return _probability(name, share)
    if not isinstance(share, Mapping):
        raise InputError(f"The share of country is {share!r}. Give one for each, as in {_COUNTRIES}.")
    for country in share:
        if country not in _COUNTRIES:
            raise InputError(f"The NOTACS model has no country {country!r}. {suggest(country, _COUNTRIES)}")
    shares = {country: _probability(country, share.get(country, 0)) for country in _COUNTRIES}
    if abs(sum(shares.values()) - 1) > 1e-6:
        raise InputError(f"The countries' shares add up to {sum(shares.values()):g}. Make them add up to 1.")
    return shares


def _components(patterns: pd.DataFrame) -> DivideAndConquer:
    """One model for each row of `patterns`."""
    columns = {str(name): patterns[name].to_numpy() for name in patterns}
    columns |= {
        "treatment:bmi_high": columns["treatment"] * columns["bmi_high"],
        _AUSTRALIA: columns["country"] == "Australia",
        _NEW_ZEALAND: columns["country"] == "New Zealand",
    }
    # Care's predictors have a last axis for the extension, whose last entry serves all longer ones.
    care_columns = {name: column[:, None] for name, column in columns.items()}
    care_columns |= {"extension": np.arange(_WINDOW - _MIN_STAY + 1), "extended": np.arange(2)}

    def predictors(part: str, values: dict[str, np.ndarray]) -> dict[str, np.ndarray | int]:
        values = values | {"Intercept": np.array(1)}
        return {
            parameter: sum(estimate * values[term] for term, estimate in terms.items())
            for (name, parameter), terms in _TABLE_2.items()
            if name == part
        }

    return DivideAndConquer(
        window=_WINDOW,
        min_stay=_MIN_STAY,
        p_death=LOGIT.inverse(predictors("death", columns)["mu"]),
        extension=family("ZIPIG").from_linear(**predictors("extension", columns)),
        care=ByExtension(family("ZABB").from_linear(**predictors("care", care_columns))),
    )
