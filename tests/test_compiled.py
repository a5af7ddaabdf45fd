import pytest
import torch

from ctrsq.envs import Execution, LinearQuadratic, Portfolio
from ctrsq.errors import CtrsqWarning
from ctrsq.learning import Learner
from ctrsq.risk import MeanVariance
from ctrsq.rollout import Simulator, compiled
from ctrsq.rollout.compiled import CompiledSimulator


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    monkeypatch.setattr(compiled, "STEPS_PER_CALL", 2)
    torch.compiler.reset()


def mix(state):
    weight = torch.sin(state.x + state.t[:, None])
    return torch.cat([weight, 1 - weight], dim=-1)


def steer(state):
    return state.net_reward[:, None] - state.x[:, :1]


def outcomes(simulator, actor):
    return simulator.outcomes(actor, simulator.start(7, budget=0.5))


@pytest.mark.parametrize(
    ("env", "actor", "antithetic"),
    [
        (Portfolio(corr=0.4, steps=7), mix, False),
        (Execution(steps=8), steer, True),
        (LinearQuadratic(steps=7), steer, False),
    ],
)
def test_one_graph_gives_the_eager_outcomes(env, actor, antithetic):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    fast = CompiledSimulator(env, 3, backend=backend, antithetic=antithetic)
    eager = Simulator(env, 3, antithetic=antithetic)
    for _ in range(2):
        torch.testing.assert_close(outcomes(fast, actor), outcomes(eager, actor), atol=1e-5, rtol=0)
    assert fast.compiling and len(graphs) == 1


def test_a_learned_policy_can_be_traced():
    env = Portfolio(min_weight=-1, steps=3)
    learner = Learner(env, MeanVariance(), model="mlp")
    learner.step()
    fast, policy = CompiledSimulator(env, backend="eager"), learner.policy()
    torch.testing.assert_close(
        outcomes(fast, policy), outcomes(Simulator(env), policy), atol=1e-5, rtol=0
    )
    assert fast.compiling


def test_without_a_compiler_it_warns_once_and_matches():
    def backend(graph, inputs):
        raise RuntimeError("No working C++ compiler found")

    env = LinearQuadratic(steps=7)
    fast = CompiledSimulator(env, backend=backend)
    with pytest.warns(CtrsqWarning, match="runs eagerly.*compiler found") as warnings:
        result = outcomes(fast, steer)
    assert [warning.category for warning in warnings].count(CtrsqWarning) == 1
    assert not fast.compiling
    assert torch.equal(result, outcomes(Simulator(env), steer))


def test_an_actor_that_cannot_be_traced_runs_eagerly():
    def branching(state):
        return steer(state) if state.x.sum() > 0 else -steer(state)

    env = LinearQuadratic(steps=4)
    with pytest.warns(CtrsqWarning, match="runs eagerly"):
        result = outcomes(CompiledSimulator(env, backend="eager"), branching)
    assert torch.equal(result, outcomes(Simulator(env), branching))
