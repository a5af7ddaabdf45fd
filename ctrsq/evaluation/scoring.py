"""Monte Carlo scores on fresh paths, with common random numbers and in flat memory.

The first 131,072 paths fix each policy's budget, and later ones only add to running sums. Up to
that count the objective is the sample's own. Past it the budget is slightly off its best, which
lowers the objective by a second-order amount, about 1e-5 of the outcome's standard deviation.

With a control variate, every policy's terms are regressed on the first policy's martingale. Even
paths use the slope of the odd ones, and odd paths that of the even ones, so no bias comes of it.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs import Env
from ctrsq.errors import CtrsqError, warn
from ctrsq.evaluation.control import Control
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, Simulator, Totals, time_grid
from ctrsq.rollout.totals import check_measure

_CHUNK = 8192
_HEAD_CHUNKS = 16
_KEPT = 20_000
_FEWEST_DRAWS = 32  # on which a control variate's slope is fitted
_STREAM = 0x5C0BE5  # mixed into the seed, so that no path was seen in training


@dataclass(frozen=True)
class Score:
    """One policy's result. `mean` and `std` describe the outcome, without the neutral reward."""

    name: str
    objective: float
    objective_se: float
    mean: float
    mean_se: float
    std: float
    budget: float
    paths: int
    worst_path: float  # how far the worst path, or mirrored pair, lowers the objective by itself
    outcomes: Tensor = field(repr=False)  # at most 20,000, for histograms
    paired_se: dict[str, float] = field(repr=False)  # of the difference from each other policy
    neutral: float = 0.0  # the mean neutral reward, which the objective includes

    def minus(self, other: "Score") -> tuple[float, float]:
        """The difference from a policy that was scored in the same call, and its standard error."""
        return self.objective - other.objective, self.paired_se[other.name]


class _Chunk(NamedTuple):
    """Up to 8,192 paths, in float64 on the CPU."""

    outcomes: Tensor  # [actors, paths]
    neutral: Tensor  # [actors, paths]
    martingale: Tensor  # [paths], the sum of the first actor's surprises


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
    control: Control | None = None,
) -> dict[str, Score]:
    """Score every actor on the same noise, in antithetic pairs where the env and `paths` allow.

    `control` holds a J of the first actor's, however rough.
    """
    check_measure(env, risk)
    paths = default_paths(env) if paths is None else paths
    paths = checks.count("paths", paths, most=checks.MAX_PATHS)
    if paths == 1:
        warn("One path shows no spread, so its standard errors of 0 say nothing.")
    paired = env.symmetric_noise and paths % 2 == 0 and paths > 2
    simulators = [
        Simulator(env, seed ^ _STREAM, dtype=dtype, device=device, antithetic=paired)
        for _ in actors
    ]
    chunks = _chunks(risk, actors, simulators, paths, control)
    head = list(islice(chunks, _HEAD_CHUNKS))
    tally = _Tally(risk, head, paired)
    for chunk in chain(head, chunks):
        tally.add(chunk)
    return tally.scores(list(actors))


def _chunks(
    risk: RiskMeasure,
    actors: Mapping[str, Actor],
    simulators: list[Simulator],
    paths: int,
    control: Control | None,
) -> Iterator[_Chunk]:
    for done in range(0, paths, _CHUNK):
        rows: list[Totals] = []
        size = min(_CHUNK, paths - done)
        martingale = torch.zeros(size, dtype=torch.float64)
        for (name, actor), simulator in zip(actors.items(), simulators, strict=True):
            if control is None or rows:
                totals = simulator.totals(actor, simulator.start(size))
            else:
                totals, martingale = _controlled(control, simulator, actor, size)
            outcomes, neutral = (part.cpu() for part in totals)
            if broken := int((~(outcomes + neutral).isfinite()).sum()):
                raise CtrsqError(
                    f"The policy {name!r} gives NaN or infinite outcomes on {broken:,} of "
                    f"{len(outcomes):,} paths. Limit the actions, or use more steps."
                )
            try:
                simulator.check_chances()
                risk.check_outcomes(outcomes)
            except CtrsqError as error:
                raise CtrsqError(f"The policy {name!r} cannot be scored: {error}") from None
            rows.append(Totals(outcomes, neutral))
        each_outcome, each_neutral = map(torch.stack, zip(*rows, strict=True))
        yield _Chunk(each_outcome, each_neutral, martingale.cpu())


def _controlled(
    control: Control, simulator: Simulator, actor: Actor, size: int
) -> tuple[Totals, Tensor]:
    """One actor's paths, on the noise that `Simulator.outcomes` would draw."""

    def draw() -> Tensor:
        noise = simulator.noise(size // 2 if simulator.antithetic else size)
        return torch.cat([noise, -noise]) if simulator.antithetic else noise

    times = time_grid(simulator.env.horizon, simulator.env.steps)
    return control.episodes(simulator, actor, simulator.start(size), times, draw)


class _Tally:
    """Sums over paths, of terms centred on the first sample's so that no digits cancel."""

    def __init__(self, risk: RiskMeasure, head: list[_Chunk], paired: bool) -> None:
        self.risk, self.paired, self.paths = risk, paired, 0
        outcomes = torch.cat([chunk.outcomes for chunk in head], 1)
        self.kept = outcomes[:, :_KEPT].clone()
        self.budget, self.near = risk.budget(outcomes), risk.score(outcomes)
        self.centre = torch.cat([self._terms(chunk) for chunk in head], -1).mean(-1)
        self.slopes = _cross_fitted_slopes(
            torch.cat([self._draws(self._terms(chunk)) for chunk in head], -1),
            torch.cat([self._draws(chunk.martingale) for chunk in head]),
        )
        self.total = torch.zeros_like(self.centre)
        self.moments = torch.zeros_like(self.centre)  # the outcome's first two, uncontrolled
        self.neutral = torch.zeros_like(self.budget)
        self.lowest = torch.full_like(self.budget, math.inf)
        self.products = torch.zeros(2, len(outcomes), len(outcomes), dtype=torch.float64)

    def _terms(self, chunk: _Chunk) -> Tensor:
        """The utility with the neutral reward, and the outcome, [2, actors, paths]."""
        utility = self.risk.utility(chunk.outcomes - self.budget[:, None])
        return torch.stack([utility + chunk.neutral, chunk.outcomes])

    def _draws(self, terms: Tensor) -> Tensor:
        """Independent terms: a chunk's own, or the means of its mirrored pairs."""
        return terms.unflatten(-1, (2, -1)).mean(-2) if self.paired else terms

    def add(self, chunk: _Chunk) -> None:
        terms = self._terms(chunk) - self.centre[..., None]
        self.neutral += chunk.neutral.sum(-1)
        self.paths += terms.shape[-1]
        self.moments += torch.stack([terms[1].sum(-1), terms[1].square().sum(-1)])
        draws = _less_control(self._draws(terms), self._draws(chunk.martingale), self.slopes)
        self.total += draws.sum(-1)
        self.lowest = self.lowest.minimum(draws[0].amin(-1))
        self.products += draws @ draws.mT

    def scores(self, names: list[str]) -> dict[str, Score]:
        draws = self.paths // (2 if self.paired else 1)
        shift = self.total / draws
        worst = (shift[0] - self.lowest) / draws
        expected, mean = self.centre + shift
        objective = self.risk.certainty(expected, self.budget, self.near)
        errors = (self.products / draws - shift[..., None] * shift[:, None]) / max(draws - 1, 1)
        if not self.risk.has_budget:  # from utility to money, as in `RiskMeasure.influence`
            slope = self.risk.slope(objective)
            errors[0], worst = errors[0] / slope[:, None] / slope, worst / slope
        if not (objective.isfinite().all() and errors.isfinite().all()):
            raise CtrsqError(f"{self.risk!r} overflows on these outcomes. Lower the risk aversion.")
        own = errors.diagonal(dim1=1, dim2=2).clamp(min=0)
        paired = (own[0, :, None] + own[0] - 2 * errors[0]).clamp(min=0).sqrt()
        variance = (self.moments[1] - self.moments[0] ** 2 / self.paths) / max(self.paths - 1, 1)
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
                worst_path=float(worst[i]),
                outcomes=self.kept[i],
                paired_se=dict(zip(names, paired[i].tolist(), strict=True)),
                neutral=float(self.neutral[i]) / self.paths,
            )
            for i, name in enumerate(names)
        }


def _cross_fitted_slopes(draws: Tensor, martingale: Tensor) -> Tensor:
    """[..., 2]: for the even and the odd of `draws` [..., N], the other half's slope.

    A slope fitted to the same paths could explain a disaster away. Where the slopes would only add
    noise they are zero.
    """
    if len(martingale) < 2 * _FEWEST_DRAWS:
        return draws.new_zeros(*draws.shape[:-1], 2)
    fits = []
    for other in (slice(1, None, 2), slice(0, None, 2)):
        x, y = (each[..., other] - each[..., other].mean(-1, True) for each in (martingale, draws))
        fits.append((y @ x / (x @ x)).nan_to_num(0.0, 0.0, 0.0))
    slopes = torch.stack(fits, -1)
    helps = _less_control(draws, martingale, slopes).var(-1) < draws.var(-1)
    return slopes * helps[..., None]


def _less_control(draws: Tensor, martingale: Tensor, slopes: Tensor) -> Tensor:
    return draws - slopes[..., torch.arange(len(martingale)) % 2] * martingale
