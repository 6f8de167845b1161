"""Sample sizes for trials of days alive and at home."""

from importlib import import_module
from typing import Any

from dahjax.version import __version__

# Names load on first use, so that the command line can answer without importing JAX.
_MODULES = {
    "errors": ["FitError", "InputError"],
    "data.derive": ["audit_stays", "derive"],
    "data.pilot": ["read_pilot"],
    "distributions.counts": ["NegativeBinomial", "Poisson", "PoissonInverseGaussian"],
    "distributions.binomials": ["BetaBinomial", "Binomial"],
    "distributions.discretised": ["DiscreteBeta", "DiscreteLogNormal"],
    "distributions.categorical": ["Categorical"],
    "distributions.zeros": ["Hurdle", "ZeroInflated"],
    "models.base": ["Patients"],
    "models.by_extension": ["ByExtension"],
    "models.comparators": ["Flipped", "ZeroAdjusted"],
    "models.divide_and_conquer": ["DivideAndConquer"],
    "models.mixture": ["Mixture"],
    "models.strata": ["Strata"],
    "trials.effects": ["Effect", "calibrate"],
    "trials.dropout": ["Dropout"],
    "trials.interim": ["GroupSequential", "Reestimation"],
    "trials.interim_summary": ["InterimSummary", "interim_summary"],
    "trials.power": ["compare_tests", "power"],
    "trials.sample_size": ["SampleSize", "sample_size"],
    "trials.grid": ["power_grid", "sizes_needed"],
    "fitting.notacs": ["Notacs"],
    "fitting.summaries": ["from_summaries"],
    "trials.analysis.counts": ["mann_whitney"],
    "trials.analysis.finished_trial": ["analyse"],
    "trials.boundaries": ["spending_boundaries"],
    "trials.uncertainty": ["size_uncertainty"],
    "fitting.fit": ["fit", "fit_comparator"],
    "fitting.likelihood_ratio": ["likelihood_ratio_test"],
    "fitting.loading": ["load_fit"],
    "fitting.selection": ["select"],
    "fitting.result": ["Fit"],
    "fitting.specification": ["COMPARATORS", "Part"],
    "checks.comparison": ["compare"],
    "checks.qq": ["qq_check"],
    "checks.residuals": ["residuals"],
    "report.figures.calibration": ["plot_calibration"],
    "report.figures.diagnostics": ["plot_discrepancy", "plot_qq", "plot_worms"],
    "report.figures.grid": ["plot_size_grid"],
    "report.figures.locations": ["plot_locations"],
    "report.figures.sizes": ["plot_interim", "plot_size_uncertainty"],
    "report.figures.outcomes": ["plot_components", "plot_dah"],
    "report.figures.power": ["plot_power"],
    "study.results": ["load_results"],
    "study.run": ["run_study"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dahjax' has no attribute {name!r}")
    return getattr(import_module(f"dahjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
