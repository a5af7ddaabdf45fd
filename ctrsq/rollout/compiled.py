"""Rollouts through `torch.compile`, for runs long enough to repay the compilation."""

import operator
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.errors import warn
from ctrsq.rollout.engine import Actor, Simulator
from ctrsq.rollout.trajectory import State

STEPS_PER_CALL = 10
NARROW = 4  # columns


class CompiledSimulator(Simulator):
    """A `Simulator` whose `outcomes` fuses the actor and the env over several steps a call.

    The noise is drawn outside the graph, so a deterministic actor gives the eager outcomes, up to
    rounding. Each new actor is compiled on its first use. Where that fails, as it does without a
    C++ compiler, the simulator warns once and carries on eagerly. No gradient flows through the
    outcomes.

    Args:
        env: The problem to simulate.
        seed: The seed of the noise.
        backend: The backend of `torch.compile`.
        **options: The other arguments of `Simulator`.

    Examples:
        >>> import ctrsq
        >>> simulator = CompiledSimulator(ctrsq.LinearQuadratic(steps=10))
        >>> simulator.outcomes(lambda state: -state.x, simulator.start(1000)).shape
        torch.Size([1000])
    """

    def __init__(
        self, env: Env, seed: int = 0, *, backend: Any = "inductor", **options: Any
    ) -> None:
        super().__init__(env, seed, **options)
        self._compiled: Callable[..., State] | None = torch.compile(
            self._advance, backend=_along_paths(backend), fullgraph=True
        )

    @property
    def compiling(self) -> bool:
        """False once it has fallen back to eager steps."""
        return self._compiled is not None

    @torch.no_grad()
    def outcomes(self, actor: Actor, start: State, times: Tensor | None = None) -> Tensor:
        ends = self._ends(times)
        scratch = self.like.new_empty(STEPS_PER_CALL, len(start.t), self.noise_size).unbind()
        # At least one eager step comes first. It fills caches, which would otherwise be traced.
        head = ends[: (len(ends) - 1) % STEPS_PER_CALL + 1]
        state = self._advance(actor, start, head, list(map(self._step_noise, scratch[: len(head)])))
        for first in range(len(head), len(ends), STEPS_PER_CALL):
            block = ends[first : first + STEPS_PER_CALL]
            state = self._advance_fast(actor, state, block, list(map(self._step_noise, scratch)))
        return state.payoff(self.env).double() - start.net_reward.double()

    def _advance(self, actor: Actor, state: State, ends: Tensor, noises: Sequence[Tensor]) -> State:
        for index, noise in enumerate(noises):
            state = self.step(state, actor(state), ends[index], noise)
        return state

    def _advance_fast(self, *arguments: Any) -> State:
        if self._compiled is None:
            return self._advance(*arguments)
        try:
            return self._compiled(*arguments)
        except Exception as error:  # what is raised depends on the backend and the platform
            root = getattr(error, "inner_exception", error)
            cause = f"{type(root).__name__}: {root}".splitlines()[0]
        state = self._advance(*arguments)  # a fault in the actor or the env shows here, as itself
        self._compiled = None
        warn(f"torch.compile failed, so the rollout runs eagerly. {cause}")
        return state


@cache  # torch reuses a compilation only for the very same backend object
def _along_paths(backend: Any) -> Callable[..., Any]:
    return partial(_compile_along_paths, backend)


def _compile_along_paths(backend: Any, module: torch.fx.GraphModule, inputs: list[Tensor]) -> Any:
    """Rewrite products and joins of narrow matrices so that paths lie next to each other.

    Left alone, a product calls BLAS, which ends the fused loop, and a join is vectorized across
    its two or three columns. Together they halve the speed of a small env.
    """
    for node in module.graph.nodes:
        if node.target is operator.matmul:
            node.target = _product
        elif node.target is torch.cat and node.kwargs.keys() <= {"dim"}:
            node.target = _join
    module.recompile()
    return torch._dynamo.lookup_backend(backend)(module, inputs)


def _product(left: Tensor, right: Tensor) -> Tensor:
    if _narrow([left, right]):
        return (right[:, :, None] * left.T[:, None]).sum(0).T
    return left @ right


def _join(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    if dim in (1, -1) and _narrow(parts):
        return torch.cat([part.T for part in parts]).T
    return torch.cat(list(parts), dim)


def _narrow(matrices: Sequence[Tensor]) -> bool:
    return all(matrix.ndim == 2 and matrix.shape[1] <= NARROW for matrix in matrices)
