"""Limits by name and on groups, and the projection that keeps them."""

import json

import numpy as np
import pytest
import torch
from market_data import random_prices
from scipy import optimize

import ctrsq
from ctrsq.backtesting.baselines import minimum_variance
from ctrsq.envs import ActionSet, Env
from ctrsq.envs.portfolio.limits import limited_weights
from ctrsq.references.best_constant import best_constant

pytestmark = pytest.mark.filterwarnings("ignore:Estimated means")

NAMES = list("ABCDEFG")
GROUPS = {"x": ["A", "D", "E"], "y": ["B", "G"]}
LIMITS = [
    (0.0, {"x": 0.3, "y": 0.5}),
    ({"others": -0.2, "x": 0.4, "C": 0.1}, {"y": 0.1, "A": 0.15}),
    ({"others": 0.0, "x": 0.25, "y": 0.2}, {"x": 0.25, "others": 0.3}),  # a group is fixed
    ({"others": 0.0, "y": 0.4}, {"x": 0.6, "C": 0.0, "F": 0.0}),  # two limits bind as one
    (None, {"others": 0.3, "x": 0.5, "y": 0.4}),
]
PRICES = random_prices(names="ABCD")


def constraints(low, high):
    """Rows and their limits, straight from the names."""
    rows, sides = [], []
    for name in [*NAMES, *GROUPS]:
        rows.append([float(each in GROUPS.get(name, [name])) for each in NAMES])
        named = [side if isinstance(side, dict) else {"others": side} for side in (low, high)]
        sides.append([s.get(name, None if name in GROUPS else s.get("others")) for s in named])
    lows, highs = np.array(sides, dtype=float).T
    limits = np.nan_to_num(lows, nan=-99.0), np.nan_to_num(highs, nan=99.0)
    return np.array(rows), *limits


@pytest.mark.parametrize(("low", "high"), LIMITS)
def test_the_projection_is_the_nearest_point_that_keeps_every_limit(low, high):
    actions, (rows, lows, highs) = limited_weights(NAMES, low, high, GROUPS), constraints(low, high)
    generator = torch.Generator().manual_seed(0)
    scales = torch.tensor([0.1, 1.0, 1e4], dtype=torch.float64)[:, None, None]
    points = scales * torch.randn(3, 6, 7, generator=generator, dtype=torch.float64)
    for dtype, error in ((torch.float32, 1e-6), (torch.float64, 1e-9)):
        weights = actions.project(points.to(dtype)).flatten(0, 1).double().numpy()
        assert weights.sum(1) == pytest.approx(1, abs=error)
        assert (weights @ rows.T >= lows - error).all() and (
            weights @ rows.T <= highs + error
        ).all()
    sides = {"A_ub": np.r_[rows, -rows], "b_ub": np.r_[highs, -lows], "bounds": (None, None)}
    for point, found in zip(points.flatten(0, 1).numpy(), weights, strict=True):
        away = (point - found) / np.linalg.norm(point - found)  # no allowed point lies that way
        assert (
            -optimize.linprog(-away, A_eq=[[1] * 7], b_eq=[1], **sides).fun <= away @ found + 1e-7
        )


@pytest.mark.parametrize(("low", "high"), LIMITS)
def test_the_projection_has_its_own_derivative(low, high):
    actions = limited_weights(NAMES, low, high, GROUPS)
    points = 0.2 * torch.randn(40, 7, generator=torch.Generator().manual_seed(1)).double()
    assert torch.autograd.gradcheck(actions.project, points.requires_grad_(), fast_mode=True)


def test_names_give_the_same_set_as_a_list_and_outlive_the_run():
    named = ctrsq.Market.from_prices(PRICES, min_weight={"B": 0.1}, max_weight={"A": 0.2})
    listed = ctrsq.Market.from_prices(PRICES, min_weight=[0, 0.1, 0, 0], max_weight=[0.2, 1, 1, 1])
    assert named.actions.low == listed.actions.low
    assert named.actions.high == pytest.approx(listed.actions.high)
    grouped = ctrsq.Market.from_prices(PRICES, groups={"g": ["A", "C"]}, max_weight={"g": 0.3})
    assert Env.from_spec(json.loads(json.dumps(grouped.spec()))).spec() == grouped.spec()
    again = ActionSet.from_spec(json.loads(json.dumps(grouped.actions.spec())))
    assert again.center().tolist() == pytest.approx([0.15, 0.35, 0.15, 0.35])


def test_the_baselines_are_the_best_within_a_groups_limit():
    options = {"groups": {"g": ["A", "B"]}, "max_weight": {"g": 0.4}, "steps": 2}
    market = ctrsq.Market.from_prices(PRICES, mu=[0.3, 0.4, 0.1, 0.0], **options)
    assert best_constant(market, ctrsq.Linear()).tolist() == pytest.approx(
        [0, 0.4, 0.6, 0], abs=1e-3
    )
    weights, loadings = minimum_variance(market), market.loadings.value.numpy()
    others = market.actions.project(torch.tensor(weights) + 0.02 * torch.randn(500, 4)).numpy()
    assert weights[:2].sum() == pytest.approx(0.4)
    assert np.square(weights @ loadings).sum() <= np.square(others @ loadings).sum(1).min() + 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_weight": {"AA": 0.1}}, "max_weight names AA, which is unknown. Did you mean A"),
        ({"max_weight": {"A": "x"}}, "max_weight must be a finite number"),
        ({"min_weight": {"A": 0.3}, "max_weight": 0.25}, "min_weight.A=0.3, .* max_weight.A=0.25"),
        (
            {"min_weight": {"A": 0.7, "C": 0.4}},
            "at least 1.1, by min_weight.A=0.7, min_weight.C=0.4,",
        ),
        (
            {"groups": {"g": ["A", "B"]}, "min_weight": 0.2, "max_weight": {"g": 0.3}},
            "g must be at least 0.4, by min_weight.A=0.2, min_weight.B=0.2, .* max_weight.g=0.3",
        ),
        (
            {"groups": {"g": ["A", "B", "C"]}, "max_weight": {"g": 0.5, "D": 0.4}},
            "at most 0.9, by max_weight.g=0.5, max_weight.D=0.4",
        ),
        ({"groups": {"g": ["A", "B"], "h": ["B"]}}, "B is in g and h"),
        ({"groups": {"g": ["A", "Z"]}}, "groups.g names Z"),
        ({"groups": {"A": ["B"]}}, "name is taken"),
        ({"groups": {"g": ["A"]}}, "g has no limit"),
        ({"groups": ["A"]}, "groups lists holdings"),
        ({"min_weight": None, "max_weight": {"A": 0.1}}, "short without limit"),
    ],
)
def test_limits_that_cannot_hold_are_named(options, message):
    with pytest.raises(ctrsq.CtrsqError, match=message):
        ctrsq.Market.from_prices(PRICES, **options)


def test_a_very_far_point_lands_on_grouped_weights():
    limits = {"groups": {"g": ["asset 1", "asset 2"]}, "min_weight": 0, "max_weight": {"g": 0.9}}
    actions = ctrsq.Portfolio(cash_rate=0.0, **limits).actions
    weights = actions.project(0.25 + 1e11 * torch.cat([torch.eye(3), -torch.eye(3)]))
    assert weights.sum(1).tolist() == pytest.approx([1] * 6, abs=1e-4)
