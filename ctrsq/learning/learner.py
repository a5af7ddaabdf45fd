"""The training loop's one step: collect episodes, update J and q, move the budget."""

import math
from typing import Any

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.errors import CtrsqError
from ctrsq.learning import ranks
from ctrsq.learning.budget import Plan, search_budget
from ctrsq.learning.loss import increments, look_ahead, orthogonality_loss
from ctrsq.learning.metric import gauss_newton
from ctrsq.learning.optimizers import OPTIMIZERS
from ctrsq.learning.pilot import measure_scales
from ctrsq.learning.settings import Settings
from ctrsq.learning.sources import Mirrored, Observed
from ctrsq.learning.transitions import Transitions
from ctrsq.models import Model, Policy, Problem, Scales, choose_model
from ctrsq.models.coverage import Coverage
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, State

import os, json
from dataclasses import replace
X = json.loads(os.environ.get("X", "{}"))


class Learner:
    def __init__(self, env, risk, model="auto", seed=0, device="cpu", settings=Settings()):
        self.problem = problem = Problem.of(env, risk, settings.entropy)
        self.model, self.risk = choose_model(model, problem), risk
        self.recipe = replace(settings.recipe(self.model.recipe(problem)), **X.get("recipe", {}))
        self.payoff = lambda state: state.payoff(env)
        simulator = Simulator(env, seed + 1000, dtype=getattr(torch, settings.dtype), device=device)
        if settings.increments == "mirrored":
            self.source = Mirrored(simulator, X.get("explore", 0.3))
        else:
            self.source = Observed(simulator, X.get("oexplore", 1.0))
        self.start = simulator.start(1)
        self.scales = Scales(problem)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.value = self.model.value_function(self.scales, risk, self.payoff).to(simulator.like)
            self.q = self.model.q_function(self.scales).to(simulator.like)
        self.optimizers = [OPTIMIZERS[self.recipe.optimizer](m) for m in (self.value, self.q)]
        self.iteration = 0
        with torch.no_grad():
            self.source.find_action_units(risk, self.scales)
            batch = self.source.collect(self.q, simulator.like.new_zeros(256))
            outcomes = self.payoff(batch.ends).double()
            outcomes = outcomes[outcomes > 0] if risk.positive else outcomes
            self.plan = Plan(risk.budget(outcomes).item(), risk.score(outcomes).item())
            shift = lambda s: s._replace(net_reward=s.net_reward - self.plan.budget)
            measure_scales(self.scales, shift(batch.steps.states), shift(batch.ends), self.payoff, 1)
        self.seen = batch.steps.states

    @property
    def done(self):
        return self.iteration >= self.recipe.iterations

    @property
    def episodes(self):
        return self.source.episodes * ranks.count()

    def step(self):
        recipe, scales = self.recipe, self.scales
        progress = self.iteration / recipe.iterations
        spread = float(scales.outcome_spread) * X.get("spread", 0.4)
        with torch.no_grad():
            budgets = self.start.t.new_empty(recipe.paths * recipe.updates).normal_(generator=self.source.generator)
            searching = self.risk.has_budget and not self.problem.memoryless
            steps, ends = self.source.collect(self.q, self.plan.budget + budgets * spread * searching)
            if progress < 0.5:
                measure_scales(scales, steps.states, ends, self.payoff, X.get("slack", 2.0))
        self.seen = steps.states
        for index, part in enumerate(steps.split(recipe.updates)):
            done = self.iteration * recipe.updates + index
            total = recipe.iterations * recipe.updates
            rate = recipe.learning_rate * min(1, (1 - done / total) / X.get("decay", 0.8))
            if recipe.optimizer == "newton":
                rate = recipe.learning_rate / max(1, done - total * 0.4)
            else:
                rate *= min(1, (done + 1) / X.get("warm", 5))
            metrics = self.update(part, rate)
        near = self.plan.budget if self.risk.has_budget else self.plan.value
        plan = search_budget(self.value, self.risk, scales, self.start, near, 2 * spread)
        damping = X.get("bdamp", 0.5) if searching else 1.0
        self.plan = Plan(self.plan.budget + damping * (plan.budget - self.plan.budget), plan.value)
        self.iteration += 1
        return metrics

    def update(self, steps, rate):
        scales, states = self.scales, steps.states
        terms = increments(self.value, self.q, steps)
        with torch.no_grad():
            limit = X.get("clip", 30) * scales.gain_spread / steps.stretch
            terms = terms._replace(delta=terms.delta.clamp(-limit, limit) * steps.stretch)
            typical = scales.typicality(states) * (steps.dt > 0)
            gaps = torch.cat([states.t.diff(dim=0), steps.dt[-1:]])
            decay = torch.exp(-gaps / (self.source.memory * self.problem.horizon))
            tried = steps.actions[-2:]
            value_weight = typical ** X.get("vpow", 2) / scales.outcome_spread**2
            q_weight = typical ** X.get("qpow", 1) * terms.action_values.emphasis(tried) / scales.outcome_spread
        loss = orthogonality_loss(terms, decay, value_weight, q_weight)
        sizes = [len(o.parameters) for o in self.optimizers]
        grads = ranks.average(torch.autograd.grad(loss, [p for o in self.optimizers for p in o.parameters]))
        flat, paths = states.flatten(), states.t.shape[1]
        last = steps.actions[-1].flatten(0, 1)
        qw = q_weight.expand(tried.shape[:-1])[-1] * steps.dt * steps.stretch * len(tried) / paths
        self.optimizers[0].step(grads[:sizes[0]], rate, lambda: gauss_newton(self.value, lambda v, a: v.value / v.unit, flat, last, value_weight.flatten() / paths))
        self.optimizers[1].step(grads[sizes[0]:], rate * X.get("qlr", 1), lambda: gauss_newton(self.q, lambda v, a: v(a), flat, last, qw.flatten()))
        return {"res": float(terms.delta[0].sum(0).mean()), "rms": float(terms.delta[0].sum(0).std())}

    def policy(self):
        return Policy(self.model, self.q, Coverage.of(self.seen.flatten(), self.problem), *self.plan).frozen()
