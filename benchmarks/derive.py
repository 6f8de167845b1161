"""Time `derive` on simulated episodes, beside the same merge written with pandas' groupby."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import dahjax as dj
from benchmarks.timing import best_time, print_hardware

WINDOW = 90
SIZES = (10_000, 100_000, 1_000_000)


def simulated_tables(rows: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Episodes timed to the second and in no order, four to a patient on average."""
    rng = np.random.default_rng(1)
    count = rows // 4
    index = pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(0, 3000, count), "D")
    death = (index + pd.to_timedelta(rng.integers(80, 200, count), "D")).where(rng.random(count) < 0.2)
    patient = rng.integers(0, count, rows)
    start = index[patient] + pd.to_timedelta(rng.integers(-5 * 86_400, 65 * 86_400, rows), "s")
    end = start + pd.to_timedelta(rng.integers(0, 14 * 86_400, rows), "s")
    return (
        pd.DataFrame({"id": patient, "start": start, "end": end}),
        pd.DataFrame({"id": np.arange(count), "index_date": index, "death_date": death}),
    )


def with_groupby(episodes: pd.DataFrame, patients: pd.DataFrame) -> pd.Series:
    """DAH alone, from tables that are trusted to be clean."""
    stays = episodes.merge(patients, on="id").sort_values(["id", "start"])
    start, end = ((stays[name] - stays.index_date).dt.days.clip(0, WINDOW) for name in ("start", "end"))
    reached = end.groupby(stays.id).cummax().groupby(stays.id).shift(fill_value=0)
    away = (end - np.maximum(start, reached)).clip(lower=0).groupby(stays.id).sum()
    died = (patients.death_date - patients.index_date).dt.days <= WINDOW
    return (WINDOW - patients.id.map(away).fillna(0)).mask(died, 0)


def main() -> None:
    print_hardware()
    print(f"{'episodes':>10} {'groupby, unchecked':>19} {'derive, DataFrames':>19} {'derive, CSV files':>18}")
    for rows in SIZES:
        tables = simulated_tables(rows)
        assert (dj.derive(*tables, window=WINDOW).dah == with_groupby(*tables)).all()
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, name) for name in ("episodes.csv", "patients.csv")]
            for table, path in zip(tables, paths, strict=True):
                table.to_csv(path, index=False)
            peer = best_time(partial(with_groupby, *tables), 3)
            frames = best_time(partial(dj.derive, *tables, window=WINDOW), 3)
            files = best_time(partial(dj.derive, *paths, window=WINDOW), 2)
        print(f"{rows:>10,} {peer:>17.3f} s {frames:>17.3f} s {files:>16.3f} s")


if __name__ == "__main__":
    main()
