"""Which columns look like the ones that dahjax needs. The user confirms each in the study file."""

import re
from collections.abc import Iterable

import pandas as pd

from dahjax.data.cells.column_names import matching_columns
from dahjax.data.cells.values import numbers

_DATE = r"(date|dat|dtc?|dtm|time|datetime|day)"
# For each role, the usual whole names and then looser signs, against a name in lower-case words.
_SIGNS = {
    "id": [r"^usubjid$", r"^(subject|subj|patient|pat|participant|record|person|study) ?(id|no|number)?$"],
    "died": [
        r"^(death|dead|deceased|mortality|dthfl)$",
        r"^(?!.*\b(date|dat|dt|time|days|cause|risk|score)\b).*\b(died|death|dead|deceased|mort|mortality)\b",
    ],
    "initial_stay": [
        r"^((hospital|hosp|index|initial) ?)?(los|stay|length ?of ?stay)( days)?$",
        r"\b(los|stay)\b",
    ],
    "care_days": [
        r"^(?!.*\b(intensive|critical|to|within)\b)(?=.*\b(readm|care\b|rehosp))(?=.*\b(days|nights)\b)"
    ],
    "dah": [r"^daoh$|^days (alive and )?at home$", r"\bdao?h\b"],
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
_DAY_ROLES = ("initial_stay", "care_days", "dah")
_MOST_DEATH_CODES = 4


def _words(name: object) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))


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
            if re.search(sign, _words(name)) and name not in taken and _could_be(table[name], role)
        ]
        if candidates and role not in found:
            found[role] = list(dict.fromkeys(candidates))
    return {role: found[role] for role in roles if role in found}


def _could_be(cells: pd.Series, role: str) -> bool:
    if role == "died":
        return bool(cells.nunique() <= _MOST_DEATH_CODES)
    if role in _DAY_ROLES:
        days = numbers(cells)
        return bool(days.count() > cells.count() / 2 and days.max() > 1)
    return True


def may_record_deaths(table: pd.DataFrame) -> list[str]:
    """The columns whose names hint at survival, though they were not recognised as a record of deaths."""
    hint = r"status|outcome|vital|surviv|alive|event|mort|death|dead|died|dth|expire|dispos"
    return [name for name in table.columns if re.search(hint, _words(name))]
