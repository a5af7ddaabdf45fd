"""Steps a second under the paper's optimal control, against torchsde and the normals alone."""

import statistics
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ctrsq.benchmarks.harness.jobs import Folder, Measurement, Record
from ctrsq.benchmarks.harness.meters import Clock
from ctrsq.benchmarks.harness.tables import markdown
from ctrsq.envs import Portfolio
from ctrsq.errors import CtrsqError
from ctrsq.references import find_reference
from ctrsq.risk import MeanVariance
from ctrsq.rollout import Actor, Simulator, State
from ctrsq.rollout.compiled import CompiledSimulator

PATHS = (256, 10_000, 100_000)
ENGINES = ("normals", "torchsde", "eager", "compiled")

Rollout = Callable[[], Tensor]  # one rollout, giving each path's final wealth


def run(folder: Folder, sizes: Sequence[int], repeats: int, device: str) -> bool:
    jobs = [
        Measurement(
            f"rollout_{paths}_{engine}",
            measure,
            {"engine": engine, "paths": paths, "steps": 1000 if paths <= 10_000 else 250}
            | {"repeats": repeats, "device": device},
        )
        for paths in sizes
        for engine in ENGINES
    ]
    records = [record for record in folder.run(jobs) if record]
    folder.write("rollout", {"records": records}, table(records))
    return len(records) == len(jobs)


@torch.no_grad()
def measure(engine: str, paths: int, steps: int, repeats: int, device: str) -> dict[str, Any]:
    """The median speed. What the first call takes beyond that is start-up, or compilation."""
    clock = Clock(device)
    rollout = prepare(engine, paths, steps, device)
    seconds: list[float] = []
    while len(seconds) <= repeats or sum(seconds[1:]) < 0.1 * repeats:
        start = clock()
        wealth = rollout()
        seconds.append(clock() - start)
    usual = statistics.median(seconds[1:])
    return {
        "steps_per_second": paths * steps / usual,
        "warm_up_seconds": max(seconds[0] - usual, 0.0),
        "mean_wealth": None if engine == "normals" else wealth.mean().item(),
    }


def prepare(engine: str, paths: int, steps: int, device: str) -> Rollout:
    env = Portfolio(steps=steps)
    reference = find_reference(env, MeanVariance())
    assert reference is not None
    if engine == "normals":
        return partial(_draw_normals, torch.empty(paths, len(env.mu), device=device), steps)
    if engine == "torchsde":
        return _torchsde(env, reference.policy, paths, device)
    simulator = (CompiledSimulator if engine == "compiled" else Simulator)(env, device=device)

    def rollout() -> Tensor:
        wealth = simulator.outcomes(reference.policy, simulator.start(paths))
        if isinstance(simulator, CompiledSimulator) and not simulator.compiling:
            raise CtrsqError("torch.compile does not work here, so there is no compiled speed.")
        return wealth

    return rollout


def _draw_normals(out: Tensor, steps: int) -> Tensor:
    for _ in range(steps):
        out.normal_()
    return out


class _Controlled:
    """The same env and actor as a torchsde SDE, with the actor called once a step."""

    noise_type, sde_type = "general", "ito"

    def __init__(self, env: Portfolio, actor: Actor, like: Tensor) -> None:
        self.env, self.actor = env, actor
        self.zeros, self.ones = torch.zeros_like(like), torch.ones_like(like)

    def f_and_g(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        t = t.to(x).expand(len(x))
        action = self.actor(State(t, x, self.zeros, self.ones))
        return self.env.drift(t, x, action), self.env.diffusion(t, x, action)


def _torchsde(env: Portfolio, actor: Actor, paths: int, device: str) -> Rollout:
    """Euler steps that keep only the end, with the Brownian motion told the step size."""
    import torchsde

    start = torch.tensor(env.x0, device=device).repeat(paths, 1)
    sde, dt = _Controlled(env, actor, start[:, 0]), env.horizon / env.steps
    ends = start.new_tensor([0.0, env.horizon])

    def rollout() -> Tensor:
        noise = torchsde.BrownianInterval(
            0.0, env.horizon, (paths, len(env.mu)), start.dtype, device, dt=dt
        )
        return torchsde.sdeint(sde, start, ends, noise, method="euler", dt=dt)[-1, :, 0]

    return rollout


def table(records: Sequence[Record]) -> str:
    speeds = {(record["paths"], record["engine"]): record["steps_per_second"] for record in records}

    def ratio(record: Record, other: str, form: str) -> str:
        base = speeds.get((record["paths"], other))
        return format(record["steps_per_second"] / base, form) if base else ""

    header = ["Paths × steps", "Engine", "Million steps a second", "Times torchsde"]
    return markdown(
        [*header, "Share of the normals' speed", "Warm-up (s)"],
        [
            [
                f"{record['paths']:,} × {record['steps']:,}",
                record["engine"],
                f"{record['steps_per_second'] / 1e6:.3g}",
                ratio(record, "torchsde", ".1f"),
                ratio(record, "normals", ".0%"),
                f"{record['warm_up_seconds']:.1f}",
            ]
            for record in records
        ],
        records,
    )
