"""The hedger's markets, payoffs and accounts, and the hedges of the textbook."""

import math
from functools import partial

import numpy as np
import pytest
import torch

from ctrsq import CtrsqError, CtrsqWarning, CVaR, Env, Exponential, Hedging, Linear
from ctrsq.benchmarks.finance import heston
from ctrsq.envs.hedging import payoffs, rules
from ctrsq.evaluation.extras.hedging import risk_neutral_price
from ctrsq.evaluation.scoring import score_policies
from ctrsq.rollout import Simulator


def actor(rule, *arguments):
    return lambda state: rule(*arguments, state.t, state.x)


def roll(env, act, paths=64):
    simulator = Simulator(env, dtype=torch.float64)
    return simulator.rollout(act, simulator.start(paths))


def wavering(state):
    return torch.stack([state.x[:, 0].sin(), 200 + 100 * state.x[:, 0].cos()], 1)


@pytest.mark.parametrize("market", ["lognormal", "heston", "jumps"])
def test_the_outcome_is_what_a_cash_account_ends_with(market):
    terms = {"jumps": {"jump_intensity": 5}, "heston": {"variance_swap": False}}.get(market, {})
    env = Hedging(
        cost=0.01, horizon=1, steps=8, market=market, position=0.3, mu=0.2, rate=0.1, **terms
    )
    states, actions = roll(env, lambda state: wavering(state)[:, :1])
    prices, shares = states.x[..., 0] * (-0.1 * states.t).exp(), actions[..., 0]
    bought = shares.diff(dim=0, prepend=torch.full_like(shares[:1], 0.3))
    cash = -((bought + 0.01 * bought.abs()) * prices[:-1]).sum(0)
    owed = math.exp(-0.1) * (states.x[-1, :, 0] - 100).relu()
    expected = cash + shares[-1] * prices[-1] - 0.3 * 100 - owed
    torch.testing.assert_close(states.at(-1).payoff(env), expected)


@pytest.mark.parametrize("market", ["lognormal", "heston", "jumps"])
def test_the_stock_earns_its_drift(market):
    env = Hedging(horizon=0.5, steps=5, market=market, mu=0.1)
    last = roll(env, actor(rules.no_hedge, env), 40_000).states.x[-1, :, 0]
    assert float(last.mean()) == pytest.approx(100 * math.exp(0.05), abs=float(last.std()) / 50)


@pytest.mark.parametrize("market", [{}, {"market": "jumps", "jump_intensity": 30}])
@pytest.mark.parametrize(
    ("terms", "paid"),
    [
        ({"payoff": "put", "quantity": -2}, lambda s: -2 * (100 - s[-1]).relu()),
        ({"payoff": "digital"}, lambda s: 1.0 * (s[-1] > 100).double()),
        ({"payoff": "call_spread"}, lambda s: (s[-1] - 100).relu() - (s[-1] - 105).relu()),
        ({"payoff": "put_spread"}, lambda s: (105 - s[-1]).relu() - (100 - s[-1]).relu()),
        ({"payoff": "lookback"}, lambda s: s.amax(0) - 100),
        ({"payoff": "asian"}, lambda s: (s.mean(0) - 100).relu()),
        ({"payoff": "barrier"}, lambda s: (s[-1] - 100).relu() * (s.amax(0) < 110)),
        ({"payoff": "barrier", "barrier": 98}, lambda s: (s[-1] - 100).relu() * (s.amin(0) > 98)),
        ({"payoff": lambda s, least: s - least, "track": "minimum"}, lambda s: s[-1] - s.amin(0)),
    ],
)
def test_each_payoff_reads_the_whole_path(market, terms, paid):
    env = Hedging(steps=6, **market, **terms)
    states = roll(env, actor(rules.no_hedge, env), 256).states
    torch.testing.assert_close(-states.at(-1).payoff(env), paid(states.x[..., 0]))


@pytest.mark.parametrize("payoff", [*payoffs.NAMED, lambda s: (s - 100).abs()])
def test_black_and_scholes_price_each_payoff_and_their_delta_removes_most_risk(payoff):
    env = Hedging(payoff, rate=0.05)
    actors = {rule.__name__: actor(rule, env) for rule in (rules.no_hedge, rules.delta_hedge)}
    bare, hedged = score_policies(env, Linear(), actors, paths=2048).values()
    assert hedged.std < 0.45 * bare.std
    start = [env.spot, env.x0[1], 0.04 * env.horizon, 0.05 * env.horizon, 30]
    expected = env.option.expected(payoffs.Remainder(*torch.tensor(start).double()[:, None], 30))
    assert -hedged.mean == pytest.approx(float(expected), abs=3 * hedged.mean_se - hedged.mean / 50)


def test_the_textbook_hedges_of_a_call_with_costs_have_their_known_prices():
    env = Hedging(cost=0.005)
    actors = {"delta": actor(rules.delta_hedge, env), "band": actor(rules.whalley_wilmott, env, 1)}
    delta, band = score_policies(env, Exponential(1), actors, paths=16_384).values()
    assert (delta.objective, band.objective) == pytest.approx((-3.555, -3.088), abs=0.03)


def test_hestons_market_agrees_with_the_exact_sampler():
    free, env, paths = Hedging(market="heston"), Hedging(market="heston", cost=0.01), 40_000
    bare = heston.outcomes(actor(rules.no_hedge, free), free.schema.state_names, 0, paths)
    assert abs(bare.mean() + heston.RISK_NEUTRAL_PRICE) < 3 * bare.std() / math.sqrt(paths)

    def act(state):
        return wavering(state) * state.x.new_tensor([0.1, 1])

    exact, risk = heston.outcomes(act, env.schema.state_names, 0.01, paths), CVaR(0.1)
    own = score_policies(env, risk, {"own": act}, paths=paths)["own"]
    assert own.mean == pytest.approx(float(exact.mean()), abs=5 * own.mean_se)
    assert own.objective == pytest.approx(float(risk.value(exact)), abs=5 * own.objective_se)


def heston_exponent(w, sigma=0.2, long_sigma=0.2, reversion=1, vol_of_variance=2, correlation=-0.7):
    """log E exp(i·w·log return) over a year."""
    b = reversion - 1j * correlation * vol_of_variance * w
    d = np.sqrt(b**2 + vol_of_variance**2 * (w**2 + 1j * w))
    g, decay = (b - d) / (b + d), np.exp(-d)
    lasting = reversion * long_sigma**2 * (b - d - 2 * np.log((1 - g * decay) / (1 - g)))
    return (lasting + sigma**2 * (b - d) * (1 - decay) / (1 - g * decay)) / vol_of_variance**2


def merton_exponent(w, jump_intensity, jump_mean, jump_std):
    def raw(s):
        return 0.02 * s**2 + jump_intensity * np.expm1(s * jump_mean + (s * jump_std) ** 2 / 2)

    return raw(1j * w) - 1j * w * raw(1)


def call_by_fourier(exponent, strike):
    """Lewis's formula, at a spot of 100."""
    u = np.arange(0.01, 500, 0.02)
    terms = np.exp(1j * u * math.log(100 / strike) + exponent(u - 0.5j)).real / (u**2 + 0.25)
    return 100 - math.sqrt(100 * strike) / math.pi * 0.02 * terms.sum()


@pytest.mark.parametrize("steps", [1, 4, 12, 250])
@pytest.mark.parametrize(
    ("market", "terms", "at_the_money"),
    [
        ("jumps", {"jump_intensity": 5, "jump_mean": -0.1, "jump_std": 0.05}, 12.427),
        ("heston", {}, 3.717),
        ("heston", {"sigma": 0.3, "long_sigma": 0.15, "reversion": 8}, None),
    ],
)
def test_the_law_at_maturity_is_the_same_for_any_number_of_trades(
    market, terms, at_the_money, steps
):
    env = Hedging(market=market, horizon=1, steps=steps, **terms)
    exponent = partial(heston_exponent if market == "heston" else merton_exponent, **terms)
    paths = 8192 if steps == 250 else 32_768
    sobol = torch.quasirandom.SobolEngine(steps * env.schema.noises, scramble=True, seed=0)
    noises = torch.special.ndtri(sobol.draw(paths).clamp(1e-7, 1 - 1e-7)).view(paths, steps, -1)
    x, dt = torch.tensor([env.x0]).repeat(paths, 1), torch.full((paths,), 1 / steps)
    for step in range(steps):
        x = env.next_state(step * dt, x, x.new_zeros(paths, env.actions.size), dt, noises[:, step])
    for strike in (80, 100, 115):
        paid = (x[:, 0] - strike).relu() - (x[:, 0] - 100) / 2  # less a fair bet, for less noise
        error = 3 * float(paid.std()) / math.sqrt(paths)
        assert float(paid.mean()) == pytest.approx(call_by_fourier(exponent, strike), abs=error)
    if at_the_money:
        assert call_by_fourier(exponent, 100) == pytest.approx(at_the_money, abs=1e-3)


def test_a_daily_step_takes_one_noise_for_each_source_of_risk():
    assert [Hedging(market=market).schema.noises for market in ("jumps", "heston")] == [1, 2]


@pytest.mark.parametrize(
    "terms", [{"rate": 5}, {"sigma": 20}, {"mu": 7}, {"cost": 0.5}, {"horizon": 30}]
)
def test_a_term_in_another_unit_is_noted(terms):
    with pytest.warns(CtrsqWarning, match=f"{next(iter(terms))} is .* is huge"):
        Hedging(**terms)


def test_a_barrier_says_which_way_it_was_taken():
    with pytest.warns(CtrsqWarning, match="taken as down-and-out"):
        assert Hedging("barrier", spot=112, barrier=110).arguments()["barrier_direction"] == "down"
    assert Hedging("barrier").arguments()["barrier_direction"] == "up"


def test_the_risk_neutral_price_ignores_the_drift_and_the_costs():
    price, error = risk_neutral_price(Hedging(market="heston", mu=0.3, cost=0.01, position=1))
    assert abs(price - heston.RISK_NEUTRAL_PRICE) < 3 * error < 0.02


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"payoff": "straddle"}, "payoff must be one of call, put"),
        ({"barrier": 120}, "barrier is set, but payoff=call does not use it"),
        ({"correlation": 0.5}, "correlation is set, but market=lognormal"),
        ({"payoff": "barrier", "strike": 110, "barrier": 105}, "could never pay"),
        ({"payoff": "call_spread", "upper_strike": 90}, "upper_strike must be above 100"),
        ({"variance_swap": True}, "needs market=heston"),
        ({"cost": 5}, "cost is a share"),
        ({"min_position": 1, "max_position": 0}, "max_position must be above 1"),
        ({"market": "jumps", "jump_intensity": 1e9}, "over 1,000 jumps in a step"),
        ({"payoff": "barrier", "spot": 112, "barrier": 110, "barrier_direction": "up"}, "void"),
        ({"payoff": "barrier", "strike": 80, "barrier": 105, "barrier_direction": "down"}, "void"),
        ({"rate": -99.99}, "code for a missing value"),
        ({"payoff": lambda s: 1.0}, "payoff must return a tensor"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(CtrsqError, match=message):
        Simulator(Hedging(**terms))


def test_it_is_rebuilt_from_plain_data_unless_the_payoff_is_code():
    env = Hedging("asian", market="heston", cost=0.01, min_position=0)
    assert repr(Env.from_spec(env.spec()).schema) == repr(env.schema)
    assert [env.schema.state_names[index] for index in env.schema.held] == env.schema.action_names
    with pytest.raises(CtrsqError, match="your own code"):
        Env.from_spec(Hedging(partial(torch.clamp, max=100)).spec())
