import numpy as np
import pytest

import dahjax as dj
from benchmarks.peers import design_peer
from tests.monte_carlo import assert_rate
from tests.trials.design.arms import CONTROL, LOW, ONE_SIDED, assert_same_mean, pmfs

WINDOW = 30 / 30.4375
# The month in which each patient comes: 10 a month for 6 months, none for 2, then 80 a month.
ARRIVALS = np.concatenate([np.arange(1, 61) / 10, 8 + np.arange(1, 1201) / 80])
RATES = {0: 10, 6: 0, 8: 80}


def test_enrolment_and_duration_agree_with_patients_counted_one_by_one():
    rule = dj.GroupSequential(looks=[0.08, 0.5, 1], spending="none", futility=0.5)
    found = dj.interim_summary(CONTROL, LOW, n=600, interim=rule, accrual=RATES, **ONE_SIDED)
    analysed = np.array([48, 300, 600])
    months = ARRIVALS[analysed - 1] + WINDOW
    enrolled = np.sum(ARRIVALS[:600, None] <= months, axis=0)
    assert found.looks.enrolled.tolist() == enrolled.tolist() == [57, 378, 600]
    assert found.looks.month.tolist() == pytest.approx(months)
    better, (last,) = design_peer.simulate(
        pmfs(CONTROL, LOW), [analysed // 2] * 2, [[np.inf, np.inf, 1.96]], 0.5, trials=4_000
    )
    assert_same_mean(found.power, better[0])
    assert_same_mean(found.expected_n, enrolled[last])
    assert_same_mean(found.by_hypothesis.at["expected_overrun", "alternative"], (enrolled - analysed)[last])
    assert_same_mean(found.by_hypothesis.at["expected_months", "alternative"], months[last])
    assert found.looks.alternative_efficacy[:2].tolist() == [0, 0]
    assert_rate(found.type1_error, 0.025)


def test_a_fixed_trial_gains_its_duration_and_keeps_its_power():
    by_month = [10] * 6 + [0, 0, 80]
    plain, timed = (
        dj.power(CONTROL, LOW, n=[60, 600], accrual=rate, **ONE_SIDED) for rate in (None, by_month)
    )
    assert timed[plain.columns].equals(plain)
    assert timed.max_months.tolist() == pytest.approx(ARRIVALS[[59, 599]] + WINDOW)


def test_a_look_after_the_last_patient_is_warned_of():
    found = dj.interim_summary(CONTROL, LOW, n=600, interim=dj.GroupSequential(), accrual=300, **ONE_SIDED)
    assert found.warnings == (
        "Everyone is enrolled before look 2, so a stop from then on saves no patients.",
    )


def test_a_re_estimated_size_is_no_less_than_those_already_enrolled():
    rule = dj.Reestimation(min_n=300, max_n=900, power=0.6)
    found = dj.interim_summary(CONTROL, LOW, n=600, interim=rule, accrual=200, trials=500)
    assert found.final_sizes.n.min() == found.looks.enrolled[0] == 300 + int(200 * WINDOW)


@pytest.mark.parametrize("accrual", [0, -1, [10, 0], {3: 10}, {}, "fast", {0: 10, "May": 20}, float("nan")])
def test_bad_rates_are_refused(accrual):
    with pytest.raises(dj.InputError, match="accrual"):
        dj.power(CONTROL, LOW, n=300, accrual=accrual)
