"""A fit as versioned JSON. It holds the estimates and the mix of covariates, and no patient's outcome."""

import json
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from dahjax.data.follow_up import ASSUMPTION, WEIGHT
from dahjax.fitting.optimiser.protocol_likelihood import ProtocolStay
from dahjax.fitting.parts.part_fit import PartFit
from dahjax.fitting.prediction.patient_models import Assembly, patterns
from dahjax.formulas.matrices import Design, label_of
from dahjax.version import __version__

FORMAT, VERSION = "dahjax fit", 2


def to_json(
    model: str,
    assembly: Assembly,
    patients: pd.DataFrame,
    columns: Sequence[str],
    warnings: Sequence[str],
    path: pd.DataFrame | None,
) -> str:
    distinct, inverse = patterns(patients, assembly.recorded)
    # Notes on the data may quote a patient's stay, so all stay behind but what was assumed of the lost.
    notes = [note for note in patients.attrs.get("notes", ()) if not note.endswith(ASSUMPTION)]
    document = {
        "format": FORMAT,
        # Version 2 adds only the follow-up weights, so a fit without them stays open to older releases.
        "version": VERSION if WEIGHT in patients else 1,
        "dahjax": __version__,
        "model": model,
        "window": assembly.window,
        "min_stay": assembly.min_stay,
        "warnings": [warning for warning in warnings if warning not in notes],
        "parts": {name: _part(part) for name, part in assembly.parts.items()},
        "columns": columns,
        "covariates": {name: [label_of(value) for value in distinct[name]] for name in distinct},
        "counts": np.bincount(inverse).tolist(),
        "selection": None if path is None else path.replace({np.nan: None}).to_dict("records"),
    }
    if WEIGHT in patients:
        document["weights"] = np.bincount(inverse, patients[WEIGHT]).tolist()
    if clustering := assembly.clustering:
        designs = {
            part: {name: saved_design(design) for name, design in own.items()}
            for part, own in clustering.designs.items()
        }
        fields = {name: _plain(value) for name, value in vars(clustering).items() if name != "designs"}
        document["random_effects"] = {"designs": designs, **fields}
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _part(part: PartFit) -> dict[str, object]:
    return {
        "family": part.family,
        "days": part._response.days if isinstance(part._response, ProtocolStay) else None,
        "patients": part.patients,
        "log_likelihood": part.log_likelihood,
        "parameters": {name: saved_design(design) for name, design in part._designs.items()},
        "estimates": part._estimates.tolist(),
        "covariance": part._covariance.tolist(),
        "notes": part._notes,
        "several_maxima": part.several_maxima,
    }


def saved_design(design: Design) -> dict[str, object]:
    return {
        "formula": asdict(design.formula),
        "codings": [asdict(coding) for coding in design.codings.values()],
        "names": design.names,
    }


def _plain(value: object) -> object:
    """With null for a number that is not finite."""
    if isinstance(value, np.ndarray | tuple):
        return value.tolist() if isinstance(value, np.ndarray) else list(map(_plain, value))
    return None if isinstance(value, float) and not np.isfinite(value) else value
