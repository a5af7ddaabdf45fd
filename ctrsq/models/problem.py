"""All that a model may know about a problem."""

from dataclasses import dataclass, fields, replace
from typing import Any

from ctrsq.envs import ActionSet, Env, Weights
from ctrsq.errors import CtrsqError
from ctrsq.risk import Linear, MeanVariance, RiskMeasure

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

    @classmethod
    def of(cls, env: Env, risk: RiskMeasure, temperature: float = 0.0) -> "Problem":
        actions = env.actions
        if temperature and not (actions.unlimited or actions.griddable):
            raise CtrsqError(
                "trainer.entropy needs unlimited actions, or bounded ones with at most two free "
                "components: over any other set, ∫exp(q/τb₁)da is out of reach."
            )
        loose = max(actions.high) - min(actions.low) > LOOSE_LIMITS
        return cls(
            x0=env.x0,
            horizon=env.horizon,
            steps=env.steps,
            discount=env.discount,
            actions=actions,
            amounts=isinstance(actions, Weights) and loose and not risk.positive,
            # Entropy is added in units of utility, so only a linear φ lets b₀ factor out of it.
            memoryless=isinstance(risk, Linear) if temperature else risk.memoryless,
            self_financing=env.self_financing,
            variance_aversion=risk.alpha if type(risk) is MeanVariance else None,
            temperature=temperature,
        )

    def to_data(self) -> dict[str, Any]:
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        return data | {"actions": self.actions.spec()}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Problem":
        return replace(cls(**data), actions=ActionSet.from_spec(data["actions"]))
