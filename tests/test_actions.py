import math

import numpy as np
import pytest
import torch
from scipy import optimize

from ctrsq.envs import Box, Reals, Weights
from ctrsq.errors import CtrsqError

WEIGHTS = [
    Weights(2, -0.3),
    Weights(2, [0.1, -1.0], [0.7, 0.8]),
    Weights(4),
    Weights(4, 0.0),
    Weights(4, None, 0.4),
    Weights(4, 0.25),
    Weights(3, [0.125, 0.3, -0.7], [0.125, 0.9, 1.1]),
    Weights(51, -0.01, 0.07),
]


def points(size, dtype=torch.float64):
    normal = torch.randn(200, size, generator=torch.Generator().manual_seed(0))
    return (normal * torch.logspace(-2, 1, 200)[:, None]).to(dtype)


@pytest.mark.parametrize("scale", [1.0, 1e4, 1e12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("actions", [each for each in WEIGHTS if each.bounded], ids=repr)
def test_weights_keep_their_limits_exactly_and_sum_to_one(actions, dtype, scale):
    weights = actions.project(scale * points(actions.size, dtype)).double().numpy()
    assert (weights >= (actions.min_weight or -math.inf)).all()
    assert (weights <= (actions.max_weight or math.inf)).all()
    np.testing.assert_allclose(weights.sum(-1), 1, atol=1e-5)


@pytest.mark.parametrize("actions", WEIGHTS[:-1], ids=repr)
def test_projection_matches_a_qp_solver(actions):
    for point in points(actions.size)[::25].numpy():
        solved = optimize.minimize(
            lambda w, point=point: (((w - point) ** 2).sum() / 2, w - point),
            actions.center().numpy(),
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(actions.min_weight or -np.inf, actions.max_weight or np.inf),
            constraints=optimize.LinearConstraint(np.ones(actions.size), 1, 1),
            tol=1e-12,
        )
        np.testing.assert_allclose(actions.project(torch.tensor(point)), solved.x, atol=1e-6)


def test_a_box_holds_exactly_in_float32_and_may_be_open():
    actions = Box([-0.1, 0.7], [0.1, math.inf]).project(points(2, torch.float32)).double()
    assert actions[:, 0].abs().max() <= 0.1
    assert actions[:, 1].min() >= 0.7
    assert actions[:, 1].max() > 5


def test_reals_change_nothing():
    assert torch.equal(Reals(3).project(points(3)), points(3))


def test_a_grid_integrates_over_its_set():
    nodes, weights = Box([0.0, -1.0], [2.0, 2.0]).grid(5)
    assert (float(weights.sum()), float(weights @ nodes[:, 0])) == pytest.approx((6, 6))
    nodes, weights = Weights(3, 0.0).grid(101)
    assert float(weights.sum()) == pytest.approx(0.5, abs=0.01)
    torch.testing.assert_close(nodes.sum(-1), torch.ones_like(weights))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Weights(3, 0.4), "min_weight is impossible"),
        (lambda: Weights(3, None, 0.3), "max_weight is impossible"),
        (lambda: Weights(2, [0.6, 0.0], [0.5, 1.0]), "min_weight .* exceeds max_weight"),
        (lambda: Weights(3, [0.0, 0.0]), "2 entries for 3 holdings"),
        (lambda: Box([1.0], [1.0]), "must be below"),
        (lambda: Box([0.0, 0.0], [1.0]), "2 entries"),
        (lambda: Box([math.nan], [1.0]), "finite"),
        (lambda: Reals(10**9), "past the limit"),
    ],
)
def test_impossible_sets_are_refused_by_name(mistake, message):
    with pytest.raises(CtrsqError, match=message):
        mistake()
