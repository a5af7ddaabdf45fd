"""Linear dynamics with quadratic rewards in any dimension, and their Riccati recursion."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ctrsq.benchmarks.problems.formulas import Formulas
from ctrsq.benchmarks.problems.solution import Solution, aversion
from ctrsq.envs import Env, Reals
from ctrsq.risk import Linear, RiskMeasure
from ctrsq.rollout import State


@dataclass(frozen=True)
class Regulator:
    """dx = (Ax + Ba) dt + C dW, with r = −eᵀQe − aᵀRa and h = −eᵀHe, for e = x − target(t).

    The target is amplitude·cos(frequency·t). All tensors are in float64.
    """

    x0: Tensor
    horizon: float
    steps: int
    A: Tensor
    B: Tensor
    C: Tensor
    Q: Tensor
    R: Tensor
    H: Tensor
    amplitude: Tensor
    frequency: float = 0.0

    def env(self) -> Env:
        def form(vector: Tensor, matrix: Tensor) -> Tensor:
            return (vector @ matrix.to(vector) * vector).sum(1)

        def error(t: Tensor, x: Tensor) -> Tensor:
            return x - torch.cos(self.frequency * t)[..., None] * self.amplitude.to(x)

        diagonal = self.C.shape[0] == self.C.shape[1] and self.C.equal(self.C.diag().diag())
        loadings = self.C.diag() if diagonal else self.C
        return Formulas(
            self.x0,
            self.horizon,
            self.steps,
            Reals(len(self.R)),
            drift=lambda t, x, a: x @ self.A.T.to(x) + a @ self.B.T.to(x),
            diffusion=lambda t, x, a: loadings.to(x).expand(len(x), *loadings.shape),
            reward=lambda t, x, a: -form(error(t, x), self.Q) - form(a, self.R),
            terminal_reward=lambda x: -form(error(x.new_tensor(self.horizon), x), self.H),
        )

    def solve(self, risk: RiskMeasure) -> Solution | None:
        """Under linear or exponential utility. None where every policy scores −∞."""
        if (recursion := self._riccati(risk)) is None:
            return None
        forms, gains = recursion

        def sure(step: int, x: Tensor) -> Tensor:
            extended = pad(x, (0, 1), value=1.0)
            return -(extended @ forms[step] * extended).sum(-1)

        def value(step: int, state: State) -> Tensor:
            return risk.utility(state.net_reward + sure(step, state.x))

        def action(step: int, state: State) -> Tensor:
            return pad(state.x, (0, 1), value=1.0) @ gains[step].T

        optimum = float(sure(0, self.x0))
        return Solution(optimum, optimum, value, action, constant=lambda: self._constant(risk))

    def _constant(self, risk: RiskMeasure) -> Tensor:
        """A constant action is a state that never moves. If all score −∞, the best on average."""
        size, more = self.B.shape
        frozen = replace(
            self,
            x0=pad(self.x0, (0, more)),
            A=pad(torch.cat([self.A, self.B], 1), (0, 0, 0, more)),
            B=self.B.new_zeros(size + more, more),
            C=pad(self.C, (0, 0, 0, more)),
            Q=torch.block_diag(self.Q, self.R),
            H=pad(self.H, (0, more, 0, more)),
            amplitude=pad(self.amplitude, (0, more)),
        )
        recursion = frozen._riccati(risk) or frozen._riccati(Linear())
        assert recursion is not None
        rows = recursion[0][0][size:-1]
        return -torch.linalg.solve(rows[:, size:-1], rows[:, :size] @ self.x0 + rows[:, -1])

    def _riccati(self, risk: RiskMeasure) -> tuple[dict[int, Tensor], dict[int, Tensor]] | None:
        """Each step's P and K. For v = (x, 1), the rewards to come are worth −vᵀPv, and a = Kv."""
        alpha, dt, size = aversion(risk), self.horizon / self.steps, len(self.x0)
        move = torch.eye(size + 1, dtype=torch.float64) + pad(self.A, (0, 1, 0, 1)) * dt
        push, shock = pad(self.B, (0, 0, 0, 1)) * dt, pad(self.C, (0, 0, 0, 1)) * math.sqrt(dt)
        forms, gains = {self.steps: self._about_target(self.H, self.horizon)}, {}
        for step in reversed(range(self.steps)):
            form = forms[step + 1].clone()
            convexity = shock.T @ form @ shock
            room = torch.eye(len(convexity), dtype=form.dtype) - 2 * alpha * convexity
            if not torch.linalg.eigvalsh(room)[0] > 0:
                return None
            form += 2 * alpha * form @ shock @ torch.linalg.solve(room, shock.T @ form)
            form[-1, -1] += -room.logdet() / (2 * alpha) if alpha else convexity.trace()
            gain = -torch.linalg.solve(self.R * dt + push.T @ form @ push, push.T @ form @ move)
            form = self._about_target(self.Q, step * dt) * dt + move.T @ form @ (move + push @ gain)
            forms[step], gains[step] = (form + form.T) / 2, gain
        return forms, gains

    def _about_target(self, matrix: Tensor, t: float) -> Tensor:
        target = math.cos(self.frequency * t) * self.amplitude
        error = torch.cat([torch.eye(len(target), dtype=target.dtype), -target[:, None]], 1)
        return error.T @ matrix @ error
