"""The page and the image files of `ctrsq reproduce`."""

from collections.abc import Callable
from pathlib import Path

import torch

from ctrsq import storage
from ctrsq.paper import plots
from ctrsq.paper.experiment import COARSE, COPIES, TEMPERATURES, Reproduction
from ctrsq.paper.identification import EPISODES, NAMES
from ctrsq.reports import page
from ctrsq.reports.wording import number, with_error
from ctrsq.runs import folder as files

Cells = tuple[list[str], list[list[str]]]

PRINTED = {  # the paper's Table 1: return, its standard deviation, and the objective
    "baseline": (0.2217, 0.0957, 1.2171),
    "learned": (0.8163, 0.8716, 1.4365),
    "optimum": (0.7128, 0.7205, 1.4532),
}


def write(result: Reproduction, folder: Path) -> None:
    def figure(name: str, draw: Callable[[Reproduction], bytes], caption: str) -> str:
        picture = draw(result)
        with storage.atomic(folder / f"{name}.png") as scratch:
            scratch.write_bytes(picture)
        return page.image(picture, caption)

    tables = {
        each.__name__: each(result) for each in (comparison, parameters, as_printed, identification)
    }
    parts = [
        page.heading("The three policies (the paper's Table 1 and Figure 2)"),
        page.table(*tables["comparison"]),
        page.paragraph(
            f"On the same {result.scores['learned'].paths:,} fresh paths, in antithetic pairs; "
            "± is one standard error. CT-RS-q is the default trainer's first run. The exact column "
            "comes from a recursion for the moments, with no sampling."
        ),
        figure("curves", plots.curves, "Wealth's return and objective over time."),
        page.heading("The eight parameters (Figure 1)"),
        figure(
            "convergence",
            plots.default_convergence,
            "The default trainer, from cold, after its pilot episodes.",
        ),
        page.table(*tables["parameters"]),
        page.heading("Algorithm 2 as printed"),
        figure(
            "convergence_as_printed",
            plots.printed_convergence,
            f"{COPIES} runs from each start at τ = {TEMPERATURES[1]}, on at most {COARSE} steps an "
            "episode. A line ends where its run diverges.",
        ),
        page.table(*tables["as_printed"]),
        page.paragraph(
            "Gaps and parameters are medians over the runs that did not diverge. The start that is "
            "25% off has every parameter at 1.25 times its optimum."
        ),
        page.heading("Temporal differences around the optimum (Figure 3)"),
        figure(
            "temporal_differences",
            plots.temporal_differences,
            "One parameter moves at a time, on episodes that explore around the optimum. Replays "
            "cancel the noise, and the band is two standard errors.",
        ),
        page.heading("The two stray parameters"),
        page.paragraph(
            "If τ biased c1e and c2e, the root of Algorithm 2's eight equations would move with "
            "it. If they are weakly identified, the root stays, but its standard error from "
            f"{EPISODES:,} observed episodes is large. The last rows give the rates at which plain "
            "gradient steps shrink an error; one learning rate must serve both."
        ),
        page.table(*tables["identification"]),
    ]
    page.write_page(folder / files.REPORT, "The paper's experiment, reproduced", parts)
    content = {name: {"columns": columns, "rows": rows} for name, (columns, rows) in tables.items()}
    files.write_json(folder / files.SUMMARY, content | {"exact_objectives": result.exact})


def comparison(result: Reproduction) -> Cells:
    rows = [
        [
            plots.POLICIES[name],
            with_error(score.mean - 1, score.mean_se),
            number(score.std, 4),
            with_error(score.objective, score.objective_se),
            number(result.exact[name], 7),
            "{:.4f} ({:.4f})".format(*PRINTED[name]),
            f"{PRINTED[name][2]:.4f}",
        ]
        for name, score in result.scores.items()
    ]
    ours = ["policy", "return", "std", "objective", "exact objective"]
    return [*ours, "paper: return (std)", "paper: objective"], rows


def parameters(result: Reproduction) -> Cells:
    rows = [["optimum", *(f"{each:.4f}" for each in result.optimum), "0"]]
    for run, path in enumerate(result.default, 1):
        final = (f"{each:.4f}" for each in path.parameters[-1, :, 0])
        rows.append([f"run {run}", *final, number(result.best - path.objectives.item(), 2)])
    return ["", *NAMES, "gap"], rows


def as_printed(result: Reproduction) -> Cells:
    rows = []
    for (start, temperature), path in result.printed.items():
        final = path.parameters[-1]
        medians = torch.cat([final, result.best - path.objectives[None]]).nanquantile(0.5, 1)
        diverged = f"{int(final[0].isnan().sum())} of {COPIES}"
        cells = ("n/a" if each.isnan() else f"{each:.4f}" for each in medians)
        rows.append([start, f"{temperature:g}", diverged, *cells])
    return ["start", "τ", "diverged", *NAMES, "gap"], rows


def identification(result: Reproduction) -> Cells:
    cases = result.identifications
    figures = {
        f"root less optimum: {name}": [float(case.shift[NAMES.index(name)]) for case in cases]
        for name in ("c1e", "c2e")
    }
    sums = {name: {name: 1.0} for name in NAMES} | {
        "c1e − c2e": {"c1e": 1.0, "c2e": -1.0},
        "c1e + c2e": {"c1e": 1.0, "c2e": 1.0},
    }
    for label, weights in sums.items():
        figures[f"standard error: {label}"] = [case.error(**weights) for case in cases]
    figures["slowest rate"] = [float(case.rates[0]) for case in cases]
    figures["fastest rate"] = [float(case.rates[-1]) for case in cases]
    columns = [f"τ = {case.temperature:g}, b₀ = {'−b*' if case.budget else 0}" for case in cases]
    return ["", *columns], [[label, *(number(x, 2) for x in row)] for label, row in figures.items()]
