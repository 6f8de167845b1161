"""Each bootstrap pilot's size, for observed patients and for each kind of design."""

import numpy as np
import pandas as pd
import pytest

import dahjax as dj
from dahjax.fitting.inference import bootstrap
from tests.large_trial import noether_size

ENDPOINT = {"window": 90, "min_stay": 4}


@pytest.fixture(scope="module")
def stays(pilot):
    """Frail patients stay two weeks longer, so that adjusting for it saves much."""
    frail = np.arange(len(pilot)) % 2
    return pilot.drop(columns="care_days").assign(
        frail=frail, initial_stay=pilot["initial_stay"] + 14 * frail
    )


@pytest.fixture(scope="module")
def own(stays):
    return dj.Observed(stays, **ENDPOINT)


def resample(stays, index):
    return stays.iloc[np.random.default_rng([0, index]).integers(len(stays), size=len(stays))]


def test_observed_patients_are_resampled_and_the_target_solved_again(stays, own):
    effect = dj.calibrate(own, "stay", mean_difference=4)
    result = dj.size_uncertainty(own, effect, replicates=5)
    scale = result.estimate / noether_size(own.pmf(), effect.treated.pmf())
    for index, row in result.sizes.iterrows():
        arm = dj.Observed(resample(stays, index), **ENDPOINT)
        fixed = dj.state_effect(arm, stay_ratio=np.exp(effect.coefficient))
        for rule, again in {
            "fixed": fixed,
            "recalibrated": dj.calibrate(arm, "stay", mean_difference=4),
        }.items():
            assert row[rule] == pytest.approx(scale * noether_size(arm.pmf(), again.treated.pmf()), abs=1.5)


def test_what_adjustment_saves_is_that_of_each_resample(stays, own):
    effect = dj.calibrate(own, "stay", mean_difference=4)
    result = dj.size_uncertainty(own, effect, replicates=5, trials=2000, test="welch", adjust="frail")

    def residual_variance(table):
        """Within each level of frail, summed over the arms, which have one stay ratio."""
        ratio = np.exp(dj.calibrate(dj.Observed(table, **ENDPOINT), "stay", mean_difference=4).coefficient)
        total, days = 0, np.arange(91)
        for _, rows in table.groupby("frail"):
            arm = dj.Observed(rows, **ENDPOINT)
            for pmf in map(np.asarray, (arm.pmf(), dj.state_effect(arm, stay_ratio=ratio).treated.pmf())):
                total += len(rows) * (pmf @ (days - pmf @ days) ** 2)
        return total

    expected = [residual_variance(resample(stays, index)) / residual_variance(stays) for index in range(5)]
    # The arms' slopes differ a little, which the shared slope leaves in the residuals.
    np.testing.assert_allclose(result.sizes["recalibrated"] / result.estimate, expected, rtol=0.01)


@pytest.mark.parametrize(
    ("gains", "options"),
    [([3, 4], {"power_kind": "all"}), ([4], {"test": "welch", "clusters": dj.Clusters(size=5, icc=0.05)})],
    ids=["treatments", "clusters"],
)
@pytest.mark.slow
def test_a_resamples_size_is_the_one_that_simulation_gives_it(stays, own, gains, options):
    result = dj.size_uncertainty(
        own, dj.calibrate(own, "stay", mean_difference=gains), replicates=8, **options
    )
    index = result.sizes["recalibrated"].idxmax()
    arm = dj.Observed(resample(stays, index), **ENDPOINT)
    treated = [each.treated for each in dj.calibrate(arm, "stay", mean_difference=gains)]
    # Each size has a Monte Carlo standard error of 1%, and the scaling an error of up to 3%.
    assert result.sizes["recalibrated"][index] == pytest.approx(
        dj.sample_size(arm, treated, **options).n, rel=0.07
    )


def test_neither_batches_nor_compiling_change_a_fits_replicates(pilot, monkeypatch):
    fit = dj.fit(pilot.drop(columns="care_days"), **ENDPOINT, extension=dj.Part("PIG"))
    effect = dj.calibrate(fit.model(), "extension.mu", median_difference=1)
    size = dj.sample_size(effect.control, effect.treated)
    monkeypatch.setattr(bootstrap, "_REPLICATES_AT_ONCE", 20)
    compiled = dj.size_uncertainty(fit, effect, size=size, replicates=100)
    monkeypatch.setattr(bootstrap, "_VALUES_IN_A_BATCH", 1)
    batches = bootstrap.bootstrap_batches(fit, replicates=60, seed=0, fixed=None, by=None)
    assert [len(converged) for _, converged in batches] == [20] * 3
    batched = dj.size_uncertainty(fit, effect, size=size, replicates=60)
    pd.testing.assert_frame_equal(batched.sizes, compiled.sizes[:60])


def test_clusters_come_whole_and_the_assurance_starts_from_the_power_that_they_have(own):
    effect = dj.calibrate(own, "stay", mean_difference=6)
    options = {"test": "welch", "clusters": dj.Clusters(size=60, icc=0.01), "trials": 2000}
    size = dj.sample_size(own, effect.treated, power=0.8, **options)
    result = dj.size_uncertainty(own, effect, size=size, replicates=40, **options)
    assert not (result.sizes["recalibrated"] % 120).any()
    assert size.power > 0.85
    assert result.table["assurance"][1] == pytest.approx(size.power, abs=0.025)
    with pytest.raises(dj.InputError, match="does not divide"):
        dj.size_uncertainty(own, effect, size=size, n=size.n + 1, **options)
