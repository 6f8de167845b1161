"""Choosing each part's family and terms by GAIC."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dahjax.data.findings import counted
from dahjax.errors import InputError, suggest
from dahjax.fitting.fit import fit_of
from dahjax.fitting.fitted_model import Fit
from dahjax.fitting.parts.cohort import Cohort
from dahjax.fitting.parts.part_choice import (
    COMPARATORS,
    DIVIDE_AND_CONQUER,
    STAY_FAMILIES,
    Part,
    checked_part,
    comparator_part,
)
from dahjax.fitting.parts.part_fit import PartFit, checked_penalty
from dahjax.fitting.parts.part_outcome import LINK_COLUMNS
from dahjax.fitting.selection.term_search import STEP_COLUMNS, Search, with_margins
from dahjax.formulas.terms import Term, parse_formula
from dahjax.runtime.threads import in_threads

_FAMILIES = {"extension": ("PIG", "ZIPIG", "NBI", "ZINBI"), "care": ("ZABB", "ZABI", "ZANBI")}
_DEATHS_FOR_A_SEARCH = 10
_MAX_TERMS = 200


def select(
    pilot: pd.DataFrame,
    *,
    window: int,
    min_stay: int | str = 0,
    terms: str | Mapping[str, str] = "1",
    keep: str = "1",
    model: str = DIVIDE_AND_CONQUER,
    families: Mapping[str, Sequence[str]] | None = None,
    penalty: float = 2,
    protocol: Part | None = None,
) -> Fit:
    """The fit with the lowest GAIC that a stepwise search finds. Its `selection` is the path taken.

    For each part and candidate family, terms are added to mu, sigma and p_zero in turn, and then dropped,
    for as long as −2·log-likelihood + `penalty`·coefficients falls. An interaction always has its margins.

    Args:
        terms: The candidates, as a formula. Care is also offered `extension` and `extended`; death is offered
            none with fewer than ten deaths. A formula for each part, by name, is taken just as it is.
        keep: Terms that stay in the `mu` of every part that counts days, such as "treatment".
        model: "divide_and_conquer" or one of COMPARATORS.
        families: Candidates for "extension" (by default PIG, ZIPIG, NBI, ZINBI) and "care" (ZABB, ZABI,
            ZANBI). "all" in place of a list tries every family. An empty list for care leaves it out.
        protocol: A protocol part, which is fitted as given.
    """
    no_care = isinstance(families, Mapping) and families.get("care") in ([], ())
    cohort = Cohort.checked(
        pilot, window, min_stay, allow_short_stays=protocol is not None, uses_care=not no_care
    )
    penalty, candidates = checked_penalty(penalty), _candidates(cohort, model, families)
    scopes, notes = _scopes(cohort, terms, list(candidates))
    kept = with_margins(_terms_of(keep))
    searches = []
    for part, codes in candidates.items():
        outcome, own = cohort.outcome(part), () if part == "death" else kept
        scope = with_margins(own + scopes[part])
        searches += [Search(outcome, cohort.response(outcome, code), scope, own, penalty) for code in codes]
    given = [] if protocol is None else [_protocol_fit(cohort, model, protocol)]
    fitted = in_threads(Search.run, searches)

    def score(part: PartFit) -> float:
        return part.gaic(penalty) if part.converged else np.inf

    chosen = [min((each for each in fitted if each.name == part), key=score) for part in candidates]
    pairs = zip(searches, fitted, strict=True)
    steps = [(*step, part in chosen) for search, part in pairs for step in search.path]
    path = pd.DataFrame(steps, columns=[*STEP_COLUMNS, "chosen"])
    if failed := sum(search.failed for search in searches):
        notes.append(f"The search passed over {counted(failed, 'candidate')} that did not converge.")
    if path["action"].eq("add").any():
        notes.append("The terms were selected on these data, so p-values are too small and intervals narrow.")
    result = fit_of(cohort, model, [*chosen[:1], *given, *chosen[1:]])
    return replace(result, warnings=(*result.warnings, *notes), selection=path)


def _protocol_fit(cohort: Cohort, model: str, protocol: Part) -> PartFit:
    if model != DIVIDE_AND_CONQUER:
        raise InputError(f"{model} has no protocol part. Leave protocol out.")
    _terms_of(checked_part("protocol", protocol).mu or "1")
    return cohort.fit_part("protocol", protocol)


def _candidates(
    cohort: Cohort, model: str, families: Mapping[str, Sequence[str]] | None
) -> dict[str, Sequence[str]]:
    """The families to try, for each of the model's parts."""
    if model not in (models := (DIVIDE_AND_CONQUER, *COMPARATORS)):
        raise InputError(f"There is no model {model!r}. {suggest(model, models)}")
    if model != DIVIDE_AND_CONQUER:
        if families:
            raise InputError(f"{model} has one family. Leave families out.")
        part, code = comparator_part(model)
        return {"death": ["BI"], part: [code]} if part == "away" else {part: [code]}
    if not isinstance(families, Mapping | None):
        raise InputError(f"families is {families!r}. Give them by part, as in {{'extension': 'all'}}.")
    candidates: dict[str, Sequence[str]] = {"death": ["BI"], **_FAMILIES}
    if "care_days" not in cohort.pilot:
        candidates["care"] = []
    for part, codes in (families or {}).items():
        if part not in _FAMILIES:
            raise InputError(f"families names the part {part!r}. {suggest(part, _FAMILIES)}")
        codes = [codes] if isinstance(codes, str) else codes
        if not isinstance(codes, list | tuple) or (part == "extension" and not codes):
            raise InputError(f"The families for {part} are {codes!r}. Give a list, such as ['NBI', 'PIG'].")
        codes = [each for code in codes for each in (STAY_FAMILIES if code == "all" else [code])]
        candidates[part] = list(dict.fromkeys(checked_part(part, Part(code)).family for code in codes))
    return {part: codes for part, codes in candidates.items() if codes}


def _scopes(
    cohort: Cohort, terms: str | Mapping[str, str], parts: list[str]
) -> tuple[dict[str, tuple[Term, ...]], list[str]]:
    """The terms that each part is offered, and a note if death is offered none."""
    if isinstance(terms, Mapping):
        for part in terms:
            if part not in parts:
                raise InputError(f"terms names {part!r}, which is no part searched. {suggest(part, parts)}")
        return {part: _terms_of(terms.get(part, "1")) for part in parts}, []
    offered = _terms_of(terms)
    baseline = tuple(term for term in offered if set(term).isdisjoint(LINK_COLUMNS))
    scopes = dict.fromkeys(parts, baseline) | {"care": offered + tuple((name,) for name in LINK_COLUMNS)}
    if "death" in parts and baseline and (deaths := cohort.outcome("death").y.sum()) < _DEATHS_FOR_A_SEARCH:
        return scopes | {"death": ()}, [f"With {counted(deaths, 'death')}, no terms were tried for death."]
    return scopes, []


def _terms_of(text: str) -> tuple[Term, ...]:
    formula = parse_formula(text)
    if formula.random or not formula.intercept:
        raise InputError(
            f"select cannot use {text!r}: it keeps the intercept and has no random effects. Select the fixed "
            "terms, then give the whole formula to fit."
        )
    if sum(2 ** len(term) > _MAX_TERMS for term in formula.terms) or len(formula.terms) > _MAX_TERMS:
        raise InputError(f"{text!r:.80} has over {_MAX_TERMS} terms with its margins. Offer fewer.")
    return formula.terms
