"""Who reached which gap when. A time is None where the gap was never reached."""

import math
import statistics
from collections.abc import Sequence

from ctrsq.benchmarks.harness.jobs import Record
from ctrsq.benchmarks.harness.tables import gap_text, markdown
from ctrsq.benchmarks.solvers import MODULES

Heats = dict[str, dict[str, list[Record]]]  # by row, then by solver, a record a seed
NAMES = {"ctrsq": "ctrsq", "backprop": "Backpropagation", "ppo": "SB3 PPO", "sac": "SB3 SAC"}
NAMES |= {"pfhedge": "pfhedge", "pfhedge_band": "pfhedge with a band"}


def group(records: Sequence[Record], rows: Sequence[str]) -> Heats:
    field: Heats = {}
    for row in rows:
        for solver in MODULES:
            if heats := [r for r in records if (r["row"], r["solver"]) == (row, solver)]:
                field.setdefault(row, {})[solver] = heats
    return field


def ratios(field: Heats) -> list[Record]:
    """Each peer against ctrsq, where both have run."""
    return [
        {"row": row, "peer": peer}
        | (_to_allowed_gap if peer == "backprop" else _to_best_gap)(heats, entrants["ctrsq"])
        for row, entrants in field.items()
        for peer, heats in entrants.items()
        if peer != "ctrsq" and "ctrsq" in entrants
    ]


def _to_allowed_gap(peer: Sequence[Record], own: Sequence[Record]) -> Record:
    sides = [[(heat, heat["reached"]) for heat in heats] for heats in (peer, own)]
    return _compare("allowed", own[0]["allowed_gap"], *sides)


def _to_best_gap(peer: Sequence[Record], own: Sequence[Record]) -> Record:
    """The peer's best seed against ctrsq's median. Doubt about a gap goes to the peer."""
    heat = _best_heat(peer)
    if heat is None:
        return _compare("best", None, [(peer[0], None)], [(own[0], None)])
    gap = heat["best"]["gap"]
    arrival = _first(heat, gap, errors=-2) or heat["best"]
    return _compare("best", gap, [(heat, arrival)], [(h, _first(h, gap, errors=2)) for h in own])


def _best_heat(heats: Sequence[Record]) -> Record | None:
    return min((h for h in heats if h["best"]), key=lambda h: h["best"]["gap"], default=None)


def _first(heat: Record, gap: float, errors: float) -> Record | None:
    """The first snapshot that is within `gap` by a margin of so many standard errors."""
    return next((p for p in heat["curve"] if p["gap"] + errors * p["se"] <= gap), None)


Arrivals = Sequence[tuple[Record, Record | None]]  # each heat, and its snapshot at some gap


def _compare(kind: str, gap: float | None, peer: Arrivals, own: Arrivals) -> Record:
    result: Record = {"kind": kind, "gap": gap, "peer_cap": min(heat["cap"] for heat, _ in peer)}
    for suffix, imports in (("", True), ("_without_imports", False)):
        theirs, ours = _median_time(peer, imports), _median_time(own, imports)
        ratio = theirs / ours if theirs and ours else None
        result |= {f"peer_seconds{suffix}": theirs, f"seconds{suffix}": ours}
        result[f"ratio{suffix}"] = ratio
    return result


def _median_time(arrivals: Arrivals, imports: bool) -> float | None:
    median = statistics.median(
        point["seconds"] - (0 if imports else heat["imports"]) if point else math.inf
        for heat, point in arrivals
    )
    return median if math.isfinite(median) else None


def tables(field: Heats, compared: Sequence[Record]) -> str:
    by_solver = markdown(
        ["Row", "Solver", "Best gap, by seed", "Seconds to the allowed gap", "Imports (s)"],
        [
            [row, NAMES[solver], *_solver_cells(heats)]
            for row, entrants in field.items()
            for solver, heats in entrants.items()
        ],
        [heat for entrants in field.values() for heats in entrants.values() for heat in heats],
    )
    if not compared:
        return f"{by_solver}\n\nRatios need ctrsq and a peer on the same row."
    header = ["Row", "Peer", "Gap", "Peer (s)", "ctrsq (s)", "Times faster", "Without imports"]
    return f"{markdown(header, list(map(_ratio_cells, compared)))}\n\n{by_solver}"


def _solver_cells(heats: Sequence[Record]) -> list[str]:
    return [
        ", ".join(gap_text(heat["best"]) if heat["best"] else "diverged" for heat in heats),
        ", ".join(
            f"{heat['reached']['seconds']:.1f}"
            if heat["reached"]
            else f"not in {heat['seconds']:.0f}"
            for heat in heats
        ),
        f"{statistics.median(heat['imports'] for heat in heats):.1f}",
    ]


def _ratio_cells(result: Record) -> list[str]:
    def text(key: str, missing: str) -> str:
        return missing if result[key] is None else f"{result[key]:.3g}"

    peer_alone_fails = result["peer_seconds"] is None and result["seconds"]
    return [
        result["row"],
        NAMES[result["peer"]],
        f"{text('gap', 'none')} ({result['kind']})",
        text("peer_seconds", f"not in {result['peer_cap']:g}"),
        text("seconds", "never"),
        f"over {result['peer_cap'] / result['seconds']:.3g}"
        if peer_alone_fails
        else text("ratio", ""),
        text("ratio_without_imports", ""),
    ]
