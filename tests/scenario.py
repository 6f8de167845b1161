"""The stand-in control arm of `reference/scenario.json`, and its expected values."""

import json
from pathlib import Path

import dahjax as dj

EXPECTED = json.loads((Path(__file__).parent / "reference" / "scenario.json").read_text())
CONTROL = dj.DivideAndConquer(
    window=90,
    min_stay=4,
    p_death=0.01,
    extension=dj.PoissonInverseGaussian(mu=7.0, sigma=3.5),
    care=dj.Hurdle(dj.BetaBinomial(mu=0.12, sigma=0.15), p_zero=0.763),
)
TREATED = CONTROL.shift({"extension.mu": EXPECTED["coefficient"]})
