import math

import pytest
import torch

from ctrsq.errors import CtrsqError, CtrsqWarning
from ctrsq.risk import (
    OCE,
    CVaR,
    ExpectedUtility,
    Exponential,
    Linear,
    Log,
    MeanCVaR,
    MeanVariance,
    MonotoneMeanVariance,
    Power,
)

CASH_ADDITIVE = [
    Linear(),
    MeanVariance(2.0),
    MonotoneMeanVariance(2.0),
    Exponential(2.0),
    CVaR(0.13),
    MeanCVaR(0.13, 0.4),
    OCE(lambda t: t + 1 - (1 + t**2).sqrt()),
]
ALL = [*CASH_ADDITIVE, Power(0.5), Power(3.0), Log(), ExpectedUtility(torch.sqrt)]
MONOTONE = [risk for risk in ALL if not isinstance(risk, MeanVariance)]


def each(risks):
    return pytest.mark.parametrize("risk", risks, ids=repr)


def samples(seed):
    """Forty positive, skewed samples of 37 outcomes, with a wide range of spreads."""
    normal = torch.randn(40, 37, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return (normal * torch.linspace(0.01, 1.0, 40)[:, None]).exp()


@each(ALL)
def test_a_sure_amount_is_valued_at_itself(risk):
    assert float(risk.value([1.7] * 5)) == pytest.approx(1.7)


@each(ALL)
def test_concave_and_at_most_the_mean(risk):
    a, b = samples(0), samples(1)
    assert (risk.score(0.3 * a + 0.7 * b) >= 0.3 * risk.score(a) + 0.7 * risk.score(b) - 1e-9).all()
    assert (risk.score(a) <= a.mean(-1) + 1e-9).all()


@each(CASH_ADDITIVE)
def test_cash_additive(risk):
    torch.testing.assert_close(risk.score(samples(0) - 50), risk.score(samples(0)) - 50)


@each(MONOTONE)
def test_monotone(risk):
    gains = (samples(1) - 2).clamp(min=0) * 10
    assert (risk.score(samples(0) + gains) >= risk.score(samples(0)) - 1e-9).all()


def test_the_axioms_that_fail():
    assert MeanVariance().value([0.0, 10.0]) < MeanVariance().value([0.0, 0.0])
    assert Log().value([2.0, 5.0]) > Log().value([1.0, 4.0]) + 1.1


@each([Linear(), CVaR(0.13), MeanCVaR(), Power(30.0), Log()])
def test_scales_with_the_unit_of_money(risk):
    torch.testing.assert_close(risk.score(1e12 * samples(0)), 1e12 * risk.score(samples(0)))


@each(CASH_ADDITIVE)
def test_the_budget_attains_the_variational_form(risk):
    z = samples(2)[25]
    budgets = torch.cat([z, torch.linspace(z.min(), z.max(), 5001)])
    best = (budgets + risk.utility(z - budgets[:, None]).mean(-1)).max()
    assert float(risk.value(z)) == pytest.approx(float(best), abs=1e-6)


def test_closed_forms():
    z = samples(3)[30, :30]
    worst = z.sort().values[:6].mean()
    for risk, expected in [
        (MeanVariance(3.0), z.mean() - 1.5 * z.var(correction=0)),
        (Exponential(3.0), -(-3 * z).exp().mean().log() / 3),
        (CVaR(0.2), worst),
        (MeanCVaR(0.2, 0.25), 0.75 * z.mean() + 0.25 * worst),
        (Power(3.0), (z**-2).mean() ** -0.5),
        (Log(), z.log().mean().exp()),
        (ExpectedUtility(torch.sqrt), z.sqrt().mean() ** 2),
    ]:
        torch.testing.assert_close(risk.value(z), expected)


@each(ALL)
def test_certainty_inverts_the_expected_utility(risk):
    z = samples(4)
    budget = risk.budget(z)
    expected = risk.utility(z - budget[:, None]).mean(-1)
    torch.testing.assert_close(risk.certainty(expected, budget, z.mean(-1)), risk.score(z))


@each(CASH_ADDITIVE)
def test_smoothing_matches_a_fine_quadrature(risk):
    mean, std = torch.cartesian_prod(torch.linspace(-1, 1, 7), torch.tensor([0, 0.05, 0.4])).T
    z = torch.linspace(-9, 9, 20_001, dtype=torch.float64)
    expected = risk.utility(mean[:, None] + std[:, None] * z) @ torch.softmax(-(z**2) / 2, 0)
    torch.testing.assert_close(risk.smoothed(mean, std).double(), expected, atol=1e-5, rtol=1e-4)


def test_exponential_does_not_overflow_in_float32():
    value = Exponential(1.0).value(torch.tensor([-100.0, -101.0, -102.0, -103.0]))
    assert value.dtype == torch.float32
    assert float(value) == pytest.approx(-102.054, abs=5e-4)


def test_cvar_counts_the_boundary_sample_in_part():
    assert float(CVaR(0.05).value(-torch.arange(1, 31))) == pytest.approx(-29.667, abs=5e-4)


def test_a_confidence_level_given_as_the_tail_is_queried():
    with pytest.warns(CtrsqWarning, match=r"worst share.*0\.05"):
        assert float(CVaR(0.95).value(torch.arange(20.0))) == pytest.approx(9.0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: MeanVariance(-1.0), "alpha must be positive"),
        (lambda: Exponential(math.nan), "alpha must be a finite"),
        (lambda: CVaR(0.0), "tail must be positive"),
        (lambda: MeanCVaR(0.1, 1.5), "weight is a share"),
        (lambda: Power(3.0).value([1.0, -1.0]), "positive outcomes, but 1 of 2"),
        (lambda: Log().value([0.0]), "positive outcomes"),
        (lambda: Linear().value([]), "not empty"),
        (lambda: Linear().value([1.0, math.inf]), "NaN or infinity"),
        (lambda: OCE(lambda t: t - 0.5), r"φ\(0\) = 0"),
        (lambda: OCE(lambda t: t.numpy()), "must map a tensor"),
        (lambda: OCE(torch.sin), "phi must"),
        (lambda: ExpectedUtility(lambda w: -w), "increasing"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(CtrsqError, match=message):
        mistake()
