"""Who died, from a column coded in the user's own way."""

import numpy as np
import pandas as pd

from dahjax.data.cells.values import among, as_list, flags, spelling
from dahjax.data.findings import Findings, counted, listed

# The day of death or of last contact. Beside it, `died` may be a death at any time.
LAST_KNOWN_DAY = "last_known_day"
# What such a column is usually called, in lower-case words.
DAY_OF_DEATH = (
    r"^(?!.*\b(within|by|before|at|\d+)\b)(?=.*\b(days?|time)\b)"
    r"(?=.*\b(death|dth|surv|survival|last contact|follow ?up|fu|os)\b)|^(futime|survtime)$"
)
# The key in a pilot's `attrs` of the day on which the stays of those not discharged were cut off.
FOLLOWED_TO = "followed_to"
_DEATH_WORDS = {"dead": 1, "died": 1, "death": 1, "deceased": 1, "alive": 0, "survived": 0, "survivor": 0}


def deaths(
    cells: pd.Series, wanted: np.ndarray, death_value: object, alive_value: object, findings: Findings
) -> pd.Series:
    """For the `wanted` rows: 1 for death, 0 for survival, and NaN where the cell is missing or at fault."""
    present = listed(cells.dropna().unique())
    if death_value is not None and cells.nunique() > 1 and not among(cells, death_value).any():
        findings.fault(f"death_value is {death_value!r}, but {cells.name} holds only {present}. Choose one.")
        return pd.Series(np.nan, index=cells.index)[wanted]
    cells = cells[wanted]
    known = cells.notna().to_numpy()
    if death_value is None:
        if alive_value is not None:
            findings.fault("alive_value is set without death_value. Set both.")
        died = flags(cells, _DEATH_WORDS)
        unclear = known & died.isna()
        findings.fault_rows(
            cells,
            unclear,
            f"{cells.name} has the values {present}, and is neither 0/1 nor yes/no",
            "Set death_value to the one that means death, or list a code in missing_values.",
        )
        return died * np.nan if unclear.any() else died  # beside a 2, a 1 may well mean alive
    dead = among(cells, death_value)
    alive = known & ~dead if alive_value is None else among(cells, alive_value)
    if alive_value is None and len(set(map(spelling, cells[alive].unique()))) > 1:
        findings.fault(
            f"Besides death, {cells.name} has the values {listed(cells[alive].unique())}. "
            "List those that mean survival in alive_value, and any others in missing_values."
        )
    remedy = "List each value in just one of them, or in missing_values."
    problem = f"{cells.name} matches both or neither of death_value and alive_value"
    findings.fault_rows(cells, known & (dead == alive), problem, remedy)
    findings.routine(
        f"Read {listed(as_list(death_value))} in {cells.name} as death: {counted(dead.sum(), 'row')}."
    )
    return pd.Series(dead, index=cells.index, dtype="float64").where(known)
