"""Write simulated_episodes.csv and simulated_patients.csv: the simulated pilot as dated records.

No patient here is real. Each row of simulated_pilot.csv gets an index date, and its days away are laid
out as episodes, so that `dahjax.derive(..., window=90)` gives the pilot's survivors back.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

WINDOW = 90
FOLDER = Path(__file__).parent


def episodes_of(stay: int, care: int, rng: np.random.Generator) -> Iterator[tuple[str, int, int]]:
    """The kind, first day and last day of each episode."""
    yield "hospital", -int(rng.random() < 0.3), stay  # some are admitted on the eve of surgery
    if stay > 10:
        yield "intensive care", 0, int(rng.integers(1, stay // 2))
    if care:
        start = int(rng.integers(stay + 1, WINDOW - care + 1))
        transfer = start + (care if care < 8 else int(rng.integers(3, care)))
        yield "hospital", start, transfer
        if transfer < start + care:
            yield "care home", transfer, start + care


def main() -> None:
    rng = np.random.default_rng(1)
    pilot = pd.read_csv(FOLDER / "simulated_pilot.csv")
    # A patient who was away on every later day has, by definition, one unbroken stay.
    unbroken = pilot.initial_stay + pilot.care_days >= WINDOW
    pilot.loc[unbroken, ["initial_stay", "care_days"]] = WINDOW, 0
    index = pd.Timestamp("2023-01-09") + pd.to_timedelta(np.sort(rng.integers(0, 600, len(pilot))), "D")
    rows = [
        (patient.id, kind, day_zero + pd.Timedelta(days=start), day_zero + pd.Timedelta(days=end))
        for patient, day_zero in zip(pilot.itertuples(), index, strict=True)
        for kind, start, end in episodes_of(patient.initial_stay, patient.care_days, rng)
    ]
    episodes = pd.DataFrame(rows, columns=["id", "kind", "start", "end"])
    patients = pilot.drop(columns=["died", "initial_stay", "care_days"])
    patients.insert(1, "index_date", index)
    patients.insert(2, "death_date", pilot.id.map(episodes.groupby("id").end.max()).where(pilot.died == 1))
    episodes.to_csv(FOLDER / "simulated_episodes.csv", index=False, lineterminator="\n")
    patients.to_csv(FOLDER / "simulated_patients.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
