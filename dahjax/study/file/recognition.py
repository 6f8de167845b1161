"""Which columns look like the ones that dahjax needs. The user confirms each in the study file."""

import re
from collections.abc import Iterable

import pandas as pd

from dahjax.data.cells.column_names import matching_columns, words_of
from dahjax.data.cells.deaths import DAY_OF_DEATH, LAST_KNOWN_DAY
from dahjax.data.cells.values import numbers

_DATE = r"(date|dat|dtc?|dtm|time|datetime|day)"
# Part of a stay, or another stay than the one that day 0 starts. Such a column is the last resort.
_PARTIAL = (
    r"\b([a-z]{0,2}icu|itu|ccu|hdu|pacu|ed|er|intensive|critical|ward|vent\w*|pre|preop|prior|readm\w*)\b"
    r"|icu ?los"
)
_FREE_DAYS = (
    r"\bfree ?days?\b|\bdays (alive )?(and )?(free|out of|without|off)\b"
    r"|\b(h|v|i|icu|o|os|rrt) ?fds?\b|\bdawols\b"
)
# For each role, the usual whole names and then looser signs, against a name in lower-case words.
_SIGNS = {
    "id": [r"^usubjid$", r"^(subject|subj|patient|pat|participant|record|person|study) ?(id|no|number)?$"],
    "died": [
        r"^(death|dead|deceased|mortality|dthfl)$",
        r"^(?!.*\b(date|dat|dt|time|days|cause|risk|score)\b).*\b(died|death|dead|deceased|mort|mortality)\b",
    ],
    "initial_stay": [
        r"^((hospital|hosp|index|initial) ?)?(los|stay|length ?of ?stay)( days)?$",
        r"^(?=.*\b(hosp|inpatient|total))(?=.*(los|stay)\b)",
        r"^(h ?los|(hospital|hosp|inpatient) days|days in hospital)$",
        r"\b((icu|hosp)?los|stay)\b|^(days|time) (to|until) (hospital )?discharge$",
    ],
    "care_days": [
        r"^(?!.*\b(intensive|critical|to|within)\b)(?=.*\b(readm|care\b|rehosp))(?=.*\b(days|nights)\b)"
    ],
    "dah": [
        r"^daoh$|^days (alive and )?at home$",
        r"\bdao?h\b|\b(days at home|home (days|time))\b",
        _FREE_DAYS,
    ],
    LAST_KNOWN_DAY: [DAY_OF_DEATH],
    "start": [
        rf"^(hostdtc|astdt|(start|adm|admit|admission|admitted) ?{_DATE}?)$",
        rf"^{_DATE} (of )?admission$",
    ],
    "end": [rf"^(hoendtc|aendt|(end|stop|disch|discharged?) ?{_DATE}?)$", rf"^{_DATE} (of )?discharge$"],
    "kind": [r"^(hodecod|hoterm|type|(episode|stay) type|location|setting)$"],
    "index_date": [
        rf"^(randdt|(index|rand|randomi[sz]ation|surgery|operation) ?{_DATE})$",
        rf"^({_DATE} (of )?(randomi[sz]ation|surgery)|trtsdt|rfstdtc)$",
    ],
    "death_date": [rf"^(dod|dthdtc?|death ?{_DATE}|{_DATE} (of )?death)$"],
    "last_contact": [rf"^(lstalvdt|last (contact|seen|follow ?up|known alive)( {_DATE})?)$"],
}
_DAY_ROLES = ("initial_stay", "care_days", "dah", LAST_KNOWN_DAY)
_MOST_DEATH_CODES = 4


def likely_columns(table: pd.DataFrame, roles: Iterable[str]) -> dict[str, list[str]]:
    """For each of `roles` that has any, its candidates from the likeliest down."""
    roles = list(roles)
    found = {role: names for role in roles if (names := matching_columns(table, role))}
    for role in roles:
        taken = {names[0] for names in found.values()}
        candidates = [
            name
            for sign in _SIGNS.get(role, ())
            for name in table.columns
            if re.search(sign, words_of(name)) and name not in taken and _could_be(table[name], role)
        ]
        if candidates and role not in found:
            found[role] = sorted(dict.fromkeys(candidates), key=_is_partial)
    if "died" not in found:
        found.pop(LAST_KNOWN_DAY, None)
    if _two_endpoints(table, found):
        partial = _is_partial(found["initial_stay"][0])
        for role in ("initial_stay", "care_days") if partial else ("dah",):
            found.pop(role, None)
    return {role: found[role] for role in roles if role in found}


def _is_partial(name: str) -> bool:
    return bool(re.search(_PARTIAL, words_of(name)))


def free_days(table: pd.DataFrame) -> list[str]:
    """The columns that count days free of hospital, of a ventilator or the like."""
    return [
        name
        for name in table.columns
        if re.search(_FREE_DAYS, words_of(name)) and _could_be(table[name], "dah")
    ]


def _two_endpoints(table: pd.DataFrame, found: dict[str, list[str]]) -> bool:
    """Whether the free days are not just what the stays leave of the window."""
    if "initial_stay" not in found or "dah" not in found or found["dah"][0] not in free_days(table):
        return False
    days = [numbers(table[found[role][0]]) for role in ("dah", "initial_stay", "care_days") if role in found]
    return bool(pd.concat(days, axis=1).sum(axis=1, skipna=False)[days[0] > 0].nunique() > 1)


def _could_be(cells: pd.Series, role: str) -> bool:
    if role == "died":
        return bool(cells.nunique() <= _MOST_DEATH_CODES)
    if role == "initial_stay" and re.search(_FREE_DAYS, words_of(cells.name)):
        return False
    if role in _DAY_ROLES:
        days = numbers(cells)
        return bool(days.count() > cells.count() / 2 and days.max() > 1)
    return True


def may_record_deaths(table: pd.DataFrame) -> list[str]:
    """The columns whose names hint at survival, though they were not recognised as a record of deaths."""
    hint = r"status|outcome|vital|surviv|alive|event|mort|death|dead|died|dth|expire|dispos"
    return [name for name in table.columns if re.search(hint, words_of(name))]
