"""How far a policy falls short of a reference, by the sharpest method that applies.

1. Under unlimited mean-variance, amounts that are affine in wealth are scored exactly.
2. With a one-dimensional state, the policy is scored by backward induction on the env's own steps.
   There is no sampling noise. The error given is the change on halving the nodes, together with
   the reference's own. The result must agree with a small simulation, or it is dropped.
3. Otherwise the policy and the reference's are simulated on common random numbers.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.evaluation.scoring import Score, score_policies
from ctrsq.references import Reference
from ctrsq.references.best_constant import precise_simulator
from ctrsq.references.mean_variance import exact_objective
from ctrsq.references.numerics.induction import Induction, Sweep, Worth, can_induct
from ctrsq.references.numerics.nodes import pilot_paths
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, State
from ctrsq.rollout.hosting import attempt

_MOST_STEPS = 2000
_MOST_ERROR = 2e-3  # as a share of the outcome's spread


def measure_gap(
    env: Env,
    risk: RiskMeasure,
    actor: Actor,
    reference: Reference,
    *,
    paths: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    scores: tuple[Score, Score] | None = None,
) -> tuple[float, float]:
    """The reference's value less the actor's objective, and the error of that.

    The actor must accept states on the CPU. `scores` are the actor's and the reference policy's
    from one call of `score_policies`, if they are at hand; they save simulating again.
    """
    exact = exact_objective(env, risk, actor)
    if exact is not None:
        return reference.value - exact, 0.0
    induced = _induced_objective(env, risk, actor)
    if induced is not None:
        return reference.value - induced[0], math.hypot(induced[1], reference.error)
    if scores is None:
        actors = {"policy": actor, "reference": reference.policy}
        scored = score_policies(env, risk, actors, paths=paths, seed=seed, device=device)
        scores = scored["policy"], scored["reference"]
    return scores[1].minus(scores[0])


@torch.no_grad()
def _induced_objective(env: Env, risk: RiskMeasure, actor: Actor) -> tuple[float, float] | None:
    if not can_induct(env, risk) or env.steps > _MOST_STEPS:
        return None
    return attempt("The gap by backward induction", partial(_induce, actor=actor), env, risk)


def _induce(env: Env, risk: RiskMeasure, actor: Actor) -> tuple[float, float] | None:
    like = precise_simulator(env).like
    paths = pilot_paths(env, actor, min(env.steps, 100), paths=4096)
    if paths is None or not _is_feedback(env, actor, like):
        return None

    def choose(t: float, nodes: Tensor, worth: Worth) -> Tensor:
        ones = like.new_ones(nodes.numel())
        state = State(t * ones, nodes.T.to(like), 0 * ones, math.exp(-env.discount * t) * ones)
        return actor(state).double()[None]

    def evaluate(points: int, budget: float) -> Sweep | None:
        induction = Induction(env, risk, choose, paths, env.steps, points)
        return induction.run(budget, 0.015 * paths.unit, 9, 1e-3 * paths.unit)

    coarse = evaluate(241, float(risk.budget(paths.outcomes)))
    fine = evaluate(481, coarse.budget) if coarse else None
    if coarse is None or fine is None:
        return None
    error = abs(fine.value - coarse.value) + fine.error
    trusted = error <= _MOST_ERROR * paths.unit and paths.confirms(risk, fine.value)
    return (fine.value, error) if trusted else None


def _is_feedback(env: Env, actor: Actor, like: Tensor) -> bool:
    """Whether, on its own paths, the actor is deterministic and ignores the reward so far."""
    simulator = precise_simulator(env)
    times = torch.linspace(0, env.horizon, min(env.steps, 100) + 1).to(like)
    states = simulator.rollout(actor, simulator.start(16), times).states.at(slice(-1)).flatten()
    actions = actor(states)
    forgetful = actor(states._replace(net_reward=torch.zeros_like(states.t)))
    return bool((actions - forgetful).abs().max() <= 1e-5 * actions.abs().max())
