import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from dahjax.analysis.counted_mann_whitney import mann_whitney
from dahjax.analysis.histogram import Histogram
from dahjax.analysis.registry import resolve_test
from dahjax.errors import InputError

CONTROL = Histogram(np.cumsum([[10, 20, 5], [3, 9, 30]], axis=-1, dtype=np.float32))
TREATED = Histogram(np.cumsum([[4, 15, 16]], axis=-1, dtype=np.float32))


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_a_users_function_gives_the_deviate_of_its_p_value(alternative):
    def own(control_counts, treated_counts):
        assert control_counts.shape == (3,)
        return mann_whitney(control_counts, treated_counts, alternative=alternative).p_value

    resolved = resolve_test(own, alternative=alternative)
    expected = jax.jit(resolve_test("mann_whitney", alternative=alternative))(CONTROL, TREATED)
    expected = np.abs(expected) if alternative == "two-sided" else expected
    np.testing.assert_allclose(jax.jit(resolved)(CONTROL, TREATED), expected, rtol=1e-4)
    assert resolved.name == "own"


@pytest.mark.parametrize("p_value", [1.5, -0.1, float("nan")])
def test_what_is_no_probability_is_a_failure(p_value):
    assert np.isnan(jax.jit(resolve_test(lambda control, treated: p_value))(CONTROL, TREATED)).all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda control, treated: stats.ttest_ind(np.asarray(control), treated).pvalue, "jax.numpy"),
        (lambda control, treated: control / 100, "one p-value"),
        (lambda control, treated: jnp.sum(control) < 5, "one p-value"),
        (lambda control, treated: None, "one p-value"),
    ],
)
def test_an_unusable_function_is_explained(function, message):
    with pytest.raises(InputError, match=message):
        jax.jit(resolve_test(function))(CONTROL, TREATED)


def test_true_effects_equal_their_definitions():
    cuts = np.array([-np.inf, -np.inf, -2, -0.5, -0.5, 1, 3, np.inf, np.inf])
    control = np.diff(special.expit(cuts))
    treated = np.diff(special.expit(cuts - np.log([[0.7], [2.5]])))
    days = np.arange(8)
    wins = treated @ (np.sign(np.subtract.outer(days, days)) + 1) / 2 @ control
    for name, options, expected in [
        ("welch", {}, (treated - control) @ days),
        ("welch", {"death_worst": True}, (treated - control) @ np.maximum(days - 1, 0)),
        ("mean_ratio", {}, treated @ days / (control @ days)),
        ("brunner_munzel", {}, wins / (1 - wins)),
        ("proportional_odds", {}, [0.7, 2.5]),
    ]:
        effect = resolve_test(name, **options).true_effect(control, treated, allocation=2)
        np.testing.assert_allclose(effect, expected, rtol=1e-9)


@pytest.mark.parametrize("name", ["welch", "mean_ratio", "brunner_munzel", "proportional_odds"])
def test_a_contrasts_variance_is_that_of_its_estimates(name):
    rng, trials = np.random.default_rng(0), 4000
    arms = [rng.multinomial(400, pmf, trials) for pmf in ([0.3, 0.3, 0.4], [0.2, 0.3, 0.5])]
    contrast = jax.jit(resolve_test(name).contrast)(*(Histogram.from_counts(arm) for arm in arms))
    assert float(np.mean(contrast.variance)) == pytest.approx(
        float(np.var(contrast.estimate)), rel=4 * (2 / trials) ** 0.5
    )


@pytest.mark.parametrize(
    ("name", "margin", "greater", "less"), [("welch", 2, -2, 2), ("brunner_munzel", 0.8, 0.8, 1.25)]
)
def test_the_margin_lies_on_the_far_side_of_no_effect(name, margin, greater, less):
    for alternative, expected in (("greater", greater), ("less", less)):
        resolved = resolve_test(name, alternative=alternative, margin=margin)
        assert resolved.settings.null_effect == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mann-whitney", {}, "Did you mean 'mann_whitney'"),
        (["welch"], {}, "no test"),
        ("welch", {"alternative": "two_sided"}, "Did you mean 'two-sided'"),
        ("welch", {"margin": 2}, "one-sided"),
        ("welch", {"margin": -2, "alternative": "greater"}, "days that treatment may lose"),
        ("brunner_munzel", {"margin": 1.25, "alternative": "greater"}, "win odds"),
        ("mean_ratio", {"margin": 0.1, "alternative": "greater"}, "0.9 for at most 10% fewer"),
        ("median", {"margin": 1, "alternative": "greater"}, "has no margin"),
        ("parts", {"alternative": "greater"}, "no direction"),
        ("welch", {"death_worst": "no"}, "True or False"),
    ],
)
def test_bad_choices_are_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        resolve_test(name, **options)
