"""Fitted transitions as an env, which the replaying learner takes like any other."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ctrsq.envs import Env
from ctrsq.envs.constant import Constant
from ctrsq.envs.contract import has_fixed_step
from ctrsq.logs.fit.fitting import TransitionFit
from ctrsq.logs.fit.regression import tabulate
from ctrsq.logs.fit.rows import Rows
from ctrsq.rollout import Simulator, State

LEAST_VARIANCE = 1e-6  # as a share of the mean over the log
TRUSTED_VARIANCE = 0.2  # likewise, below which a fitted one is too rough to standardise by
POOL, FEWEST_RESIDUALS = 200_000, 200  # from which a noise that is not normal is drawn
MOST_SKEW, MOST_EXCESS_KURTOSIS = 0.2, 1.0  # of a noise that is taken to be normal


class Dynamics:
    """The chain solved for its rates: rates = drift + loadings·z/√Δt, for n noises z.

    `errors`, one [p] for each regression, are added to the coefficients.
    """

    def __init__(self, fit: TransitionFit, errors: Sequence[Tensor] | None = None) -> None:
        terms, links, size = fit.terms, fit.links, len(fit.links)
        coefficients = [regression.best.mean for regression in fit.regressions]
        if errors is not None:
            coefficients = [each + error for each, error in zip(coefficients, errors, strict=True)]
        self.terms = terms
        self.groups, self.table = tabulate(terms, coefficients)

        couplings = torch.zeros(1 + terms.size, size, size, dtype=torch.float64)
        for link, own in zip(links, coefficients, strict=False):
            plain, exposures = own[terms.count :].tensor_split([len(link.parents)])
            couplings[0, link.rate, link.parents] = plain
            if len(exposures):
                couplings[1:, link.rate, link.parents] = exposures.view(-1, terms.size).T
        self.exposed = any("exposures" in link.mean.groups for link in links)
        identity = torch.eye(size, dtype=torch.float64)
        self.system = Constant(identity - couplings[0])
        self.exposures = Constant(couplings[1:].flatten(1))
        self.inverse = Constant(self.system.value.inverse())
        centred = [link.rate for link in links if link.centred and "exposures" in link.mean.groups]
        self.centred = Constant(identity[centred].sum(0)) if centred else None

        noisy = [link for link in links if link.variance is not None]
        self.noises = len(noisy)
        self.of_means = Constant(identity[:, [link.rate for link in links]])
        self.of_noises = Constant(identity[:, [link.rate for link in noisy]])
        variances = [float((link.mean.residuals**2 * fit.rows.dt).mean()) for link in noisy]
        self.least = Constant([LEAST_VARIANCE * variance for variance in variances])

    def outputs(self, rows: Rows) -> Tensor:
        """[N, D + n]: each of the fit's regressions, without the part that is due to parents."""
        return self.terms(rows, self.groups) @ self.table.like(rows.x)

    def moments(self, rows: Rows, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The drift [N, D] and the loadings [N, D, n], with one idle noise if n = 0."""
        x, size = rows.x, len(self.inverse.value)
        deviations = outputs[:, size:].maximum(self.least.like(x)).sqrt()
        means = outputs[:, :size] @ self.of_means.like(x).T
        own = torch.cat([means[..., None], self.of_noises.like(x) * deviations[:, None]], 2)
        if self.exposed:
            exposures = (self.terms.bounded_inputs(rows) @ self.exposures.like(x)).view(
                -1, size, size
            )
            if self.centred is not None:
                shifts = (exposures * self.terms.rough_drift(rows)[:, None]).sum(2)
                own = own - pad((shifts * self.centred.like(x))[..., None], (0, self.noises))
            solved = torch.linalg.solve_ex(self.system.like(x) - exposures, own).result
        else:
            solved = (own.mT @ self.inverse.like(x).T).mT
        return solved[..., 0], solved[..., 1:] if self.noises else torch.zeros_like(solved)


class FittedEnv(Env):
    """The contract of `env`, with the dynamics of a log. It never calls those of `env`."""

    def __init__(self, env: Env, fit: TransitionFit) -> None:
        super().__init__(env.x0, env.horizon, env.steps, env.discount, actions=env.actions)
        self.given, self.fit, self.dynamics = env, fit, Dynamics(fit)
        self.schema = replace(env.schema, noises=max(self.dynamics.noises, 1))
        self.learns_reward = len(fit.links) > len(env.x0)
        self.pool = _residuals_unless_normal(fit)
        self.symmetric_noise = self.pool is None
        self._defined = {
            "next_state": has_fixed_step(env) or env.schema.held is not None,
            "reward": self.learns_reward or env.overrides("reward"),
            "draw_noise": self.pool is not None,
        }
        self._last: tuple[tuple[object, ...], tuple[Tensor, Tensor]] | None = None

    def overrides(self, method: str) -> bool:
        return self._defined.get(method, super().overrides(method))

    def moments(self, t: Tensor, x: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        """Those of `Dynamics`. A step asks for them thrice with the same tensors."""
        key = (self.dynamics, t, x, a)
        if self._last is None or list(map(id, key)) != list(map(id, self._last[0])):
            rows = Rows.before(t, x, a, self.horizon / self.steps)
            self._last = key, self.dynamics.moments(rows, self.dynamics.outputs(rows))
        return self._last[1]

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.moments(t, x, a)[0][:, : x.shape[1]]

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.moments(t, x, a)[1][:, : x.shape[1]]

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        shock = (self.diffusion(t, x, a) * z[:, None]).sum(2)
        return x + self.drift(t, x, a) * dt[:, None] + shock * dt[:, None].sqrt()

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.moments(t, x, a)[0][:, -1] if self.learns_reward else self.given.reward(t, x, a)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return self.given.terminal_reward(x)

    def draw_noise(self, out: Tensor, generator: torch.Generator | None) -> Tensor:
        if self.pool is None:
            return super().draw_noise(out, generator)
        pool = self.pool.like(out)
        index = torch.randint(len(pool), out.shape[:-1], generator=generator, device=out.device)
        return out.copy_(pool[index])


class FittedSimulator(Simulator):
    """A logged reward may be noisy, as a realised profit is, which an env's cannot be."""

    env: FittedEnv

    def __init__(self, env: FittedEnv, seed: int, like: Tensor) -> None:
        super().__init__(env, seed, dtype=like.dtype, device=like.device)
        link = max(env.fit.links, key=lambda link: link.rate)
        passed_on = {"parents", "exposures"} & set(link.mean.groups)
        self.noisy_reward = env.learns_reward and bool(link.variance or passed_on)
        if self.noisy_reward:
            self.replay_size = self.diffusion_size

    def _flow(self, state: State, action: Tensor, end: Tensor, noise: Tensor) -> State:
        moved = super()._flow(state, action, end, noise)
        if not self.noisy_reward:
            return moved
        shock = (self.env.moments(state.t, state.x, action)[1][:, -1] * noise).sum(-1)
        gain = state.discount_factor * (end - state.t).clamp(min=0).sqrt() * shock
        return moved._replace(net_reward=moved.net_reward + gain)


def _residuals_unless_normal(fit: TransitionFit) -> Constant | None:
    """The standardised residuals [rows, n], if some noise is clearly skewed or fat-tailed."""
    some = fit.rows.sample(POOL)
    pairs = [(link.mean, link.variance) for link in fit.links if link.variance is not None]
    loud = torch.tensor([link.loud for link in fit.links if link.variance is not None])
    if not loud.any():
        return None
    shocks = torch.stack([(mean.residuals * fit.rows.dt.sqrt())[some] for mean, _ in pairs], 1)
    variances = shocks**2 - torch.stack([variance.residuals[some] for _, variance in pairs], 1)
    least = TRUSTED_VARIANCE * shocks.square().mean(0)
    shocks = (shocks / variances.maximum(least).sqrt())[(variances >= least)[:, loud].all(1)]
    if len(shocks) < FEWEST_RESIDUALS:
        return None
    shocks = (shocks - shocks.mean(0)) / shocks.std(0, correction=0).clamp(min=1e-30)
    skew, excess, chance = (shocks**3).mean(0), (shocks**4).mean(0) - 3, 5 / len(shocks) ** 0.5
    skewed = skew.abs() > MOST_SKEW + chance * 6**0.5
    fat = excess.abs() > MOST_EXCESS_KURTOSIS + chance * 24**0.5
    return Constant(shocks) if (loud & (skewed | fat)).any() else None
