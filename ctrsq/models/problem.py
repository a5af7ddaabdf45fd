"""All that a model may know about a problem."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from ctrsq.envs import ActionSet, Env, Weights
from ctrsq.envs.schema import Schema
from ctrsq.errors import CtrsqError
from ctrsq.risk import Linear, MeanVariance, RiskMeasure
from ctrsq.rollout.totals import check_measure, is_memoryless

LOOSE_LIMITS = 25.0  # weights that may range this far behave like unlimited ones


@dataclass(frozen=True)
class Problem:
    """The contract, as plain data. It holds no drift, diffusion or parameter of theirs."""

    x0: list[float]
    horizon: float
    steps: int
    discount: float
    actions: ActionSet
    amounts: bool  # learn weight × wealth, which stays finite where wealth crosses zero
    memoryless: bool  # the policy needs no b₀
    self_financing: bool  # a portfolio that nothing flows into or out of
    variance_aversion: float | None  # α, if the measure is mean-variance
    temperature: float  # τ of the soft normalisation, or 0 for the hard one
    schema: Schema = Schema()  # noqa: RUF009 (frozen)
    compact: bool = False  # use the small networks that suit noisy single steps
    neutral: bool = False  # there is a reward outside the risk measure
    frozen: bool = False  # the run is of format 1 or 2, and keeps its networks and units

    @classmethod
    def of(cls, env: Env, risk: RiskMeasure, temperature: float = 0.0) -> "Problem":
        check_measure(env, risk)
        actions = env.actions
        if temperature and env.schema.limits:
            raise CtrsqError("trainer.entropy does not work with limits that depend on the state.")
        if temperature and not (actions.unlimited or actions.griddable):
            raise CtrsqError(
                "trainer.entropy needs unlimited actions, or bounded ones with at most two free "
                "components: over any other set, ∫exp(q/τb₁)da is out of reach."
            )
        loose = max(actions.high) - min(actions.low) > LOOSE_LIMITS
        held = env.schema.held  # a level that is kept must be learned in its own unit
        return cls(
            x0=env.x0,
            horizon=env.horizon,
            steps=env.steps,
            discount=env.discount,
            actions=actions,
            amounts=isinstance(actions, Weights) and loose and not (risk.positive or held),
            # Entropy is added in units of utility, so only a linear φ lets b₀ factor out of it.
            memoryless=isinstance(risk, Linear) if temperature else is_memoryless(env, risk),
            self_financing=env.self_financing,
            variance_aversion=risk.alpha if type(risk) is MeanVariance else None,
            temperature=temperature,
            schema=env.schema,
            neutral=env.overrides("neutral_reward"),
        )

    def project(self, action: Tensor, x: Tensor, t: Tensor | None = None) -> Tensor:
        """The nearest action [..., m] that is allowed in the states `x` [..., d] at `t` [...]."""
        limits, action = self.schema.limits, self.actions.project(action)
        return limits.clamp(action, x, self.actions, t) if limits else action

    def held(self, x: Tensor, otherwise: Tensor) -> Tensor:
        """Each component's present level in `x` [..., d], else that of `otherwise` [..., m]."""
        if self.schema.held is None:
            return otherwise
        pairs = zip(self.schema.held, otherwise.unbind(-1), strict=True)
        return torch.stack([other if i is None else x[..., i] for i, other in pairs], -1)

    def finish(self, action: Tensor, x: Tensor, t: Tensor, dtype: torch.dtype) -> Tensor:
        """`action` [B, m] in `dtype`, with the limits and any level that it keeps exact there."""
        precise, x = action.double(), x.double()
        level = self.held(x, precise)
        precise = self.project(torch.where(action == level.to(action), level, precise), x, t)
        return self.actions.clamp(precise.to(dtype))

    def to_data(self) -> dict[str, Any]:
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        return data | {"actions": self.actions.spec(), "schema": self.schema.to_data()}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Problem":
        """Format 1 had no schema and only the compact networks, and format 2 no `frozen`."""
        data = {"compact": True, "frozen": True, "schema": {}, **data}
        data["actions"] = ActionSet.from_spec(data["actions"])
        data["schema"] = Schema.from_data(data["schema"])
        return cls(**data)
