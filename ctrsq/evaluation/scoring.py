"""Monte Carlo scores on fresh paths, with common random numbers and in flat memory.

The first 131,072 paths fix each policy's budget, and later ones only add to running sums. Up to
that count the objective is the sample's own. Past it the budget is slightly off its best, which
lowers the objective by a second-order amount, about 1e-5 of the outcome's standard deviation.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs import Env
from ctrsq.errors import CtrsqError, warn
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, Simulator

_CHUNK = 8192
_HEAD_CHUNKS = 16
_KEPT = 20_000
_STREAM = 0x5C0BE5  # mixed into the seed, so that no path was seen in training


@dataclass(frozen=True)
class Score:
    """One policy's result. `mean` and `std` describe the outcome."""

    name: str
    objective: float
    objective_se: float
    mean: float
    mean_se: float
    std: float
    budget: float
    paths: int
    outcomes: Tensor = field(repr=False)  # at most 20,000, for histograms
    paired_se: dict[str, float] = field(repr=False)  # of the difference from each other policy

    def minus(self, other: "Score") -> tuple[float, float]:
        """The difference from a policy that was scored in the same call, and its standard error."""
        return self.objective - other.objective, self.paired_se[other.name]


def default_paths(env: Env) -> int:
    """As many paths as a small network is scored on in about three seconds of one core."""
    cost = env.steps * (1 + (env.actions.size + len(env.x0)) / 25)
    return 256 * max(1, min(2048, round(1e7 / cost / 256)))


@torch.no_grad()
def score_policies(
    env: Env,
    risk: RiskMeasure,
    actors: Mapping[str, Actor],
    *,
    paths: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float32,
) -> dict[str, Score]:
    """Score every actor on the same noise, in antithetic pairs where the env and `paths` allow."""
    paths = default_paths(env) if paths is None else paths
    paths = checks.count("paths", paths, most=checks.MAX_PATHS)
    if paths == 1:
        warn("One path shows no spread, so its standard errors of 0 say nothing.")
    paired = env.symmetric_noise and paths % 2 == 0 and paths > 2
    simulators = [
        Simulator(env, seed ^ _STREAM, dtype=dtype, device=device, antithetic=paired)
        for _ in actors
    ]
    chunks = _chunks(risk, actors, simulators, paths)
    head = list(islice(chunks, _HEAD_CHUNKS))
    tally = _Tally(risk, torch.cat(head, 1), paired)
    for chunk in chain(head, chunks):
        tally.add(chunk)
    return tally.scores(list(actors))


def _chunks(
    risk: RiskMeasure, actors: Mapping[str, Actor], simulators: list[Simulator], paths: int
) -> Iterator[Tensor]:
    """Checked outcomes [actors, up to 8,192], in float64 on the CPU."""
    for done in range(0, paths, _CHUNK):
        rows = []
        for (name, actor), simulator in zip(actors.items(), simulators, strict=True):
            outcomes = simulator.outcomes(actor, simulator.start(min(_CHUNK, paths - done))).cpu()
            if broken := int((~outcomes.isfinite()).sum()):
                raise CtrsqError(
                    f"The policy {name!r} gives NaN or infinite outcomes on {broken:,} of "
                    f"{len(outcomes):,} paths. Limit the actions, or use more steps."
                )
            try:
                simulator.check_chances()
                risk.check_outcomes(outcomes)
            except CtrsqError as error:
                raise CtrsqError(f"The policy {name!r} cannot be scored: {error}") from None
            rows.append(outcomes)
        yield torch.stack(rows)


class _Tally:
    """Sums over paths, of terms centred on the first sample's so that no digits cancel."""

    def __init__(self, risk: RiskMeasure, head: Tensor, paired: bool) -> None:
        self.risk, self.paired, self.paths = risk, paired, 0
        self.kept = head[:, :_KEPT].clone()
        self.budget, self.near = risk.budget(head), risk.score(head)
        self.centre = self._terms(head).mean(-1)
        self.total, self.squares = torch.zeros_like(self.centre), torch.zeros_like(self.centre)
        self.products = torch.zeros(2, len(head), len(head), dtype=torch.float64)

    def _terms(self, outcomes: Tensor) -> Tensor:
        """The utility and the outcome, [2, actors, paths]."""
        return torch.stack([self.risk.utility(outcomes - self.budget[:, None]), outcomes])

    def add(self, outcomes: Tensor) -> None:
        terms = self._terms(outcomes) - self.centre[..., None]
        self.paths += outcomes.shape[1]
        self.total += terms.sum(-1)
        self.squares += terms.square().sum(-1)
        draws = terms.unflatten(-1, (2, -1)).mean(-2) if self.paired else terms  # independent
        self.products += draws @ draws.mT

    def scores(self, names: list[str]) -> dict[str, Score]:
        shift, draws = self.total / self.paths, self.paths // (2 if self.paired else 1)
        expected, mean = self.centre + shift
        objective = self.risk.certainty(expected, self.budget, self.near)
        errors = (self.products / draws - shift[..., None] * shift[:, None]) / max(draws - 1, 1)
        if not self.risk.has_budget:  # from utility to money, as in `RiskMeasure.influence`
            slope = self.risk.slope(objective)
            errors[0] = errors[0] / slope[:, None] / slope
        if not (objective.isfinite().all() and errors.isfinite().all()):
            raise CtrsqError(f"{self.risk!r} overflows on these outcomes. Lower the risk aversion.")
        own = errors.diagonal(dim1=1, dim2=2).clamp(min=0)
        paired = (own[0, :, None] + own[0] - 2 * errors[0]).clamp(min=0).sqrt()
        variance = (self.squares[1] - self.paths * shift[1] ** 2) / max(self.paths - 1, 1)
        return {
            name: Score(
                name=name,
                objective=float(objective[i]),
                objective_se=math.sqrt(own[0, i]),
                mean=float(mean[i]),
                mean_se=math.sqrt(own[1, i]),
                std=math.sqrt(variance[i].clamp(min=0)),
                budget=float(self.budget[i]),
                paths=self.paths,
                outcomes=self.kept[i],
                paired_se=dict(zip(names, paired[i].tolist(), strict=True)),
            )
            for i, name in enumerate(names)
        }
