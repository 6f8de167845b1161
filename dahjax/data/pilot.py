"""Reading a pilot: one row a patient, with the components of DAH and any covariates."""

import os

import pandas as pd

from dahjax.data.components import checked_pilot

__all__ = ["checked_pilot", "read_pilot"]


def read_pilot(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The pilot in a CSV file."""
    return pd.read_csv(path)
