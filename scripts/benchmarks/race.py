"""Time to a solution: `ro.minimize` at its defaults against each peer at its best."""

import math
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import torch_riemopt as ro

from . import report
from .solvers import CANONICAL, PEERS, Solver, fastest, ours
from .speed_problems import PROBLEMS, ROTATIONS, STIEFEL, Problem

OURS = "ours"
METHODS = [
    ro.RGMM,
    ro.RiemannianLBFGS,
    ro.RiemannianBB,
    ro.RiemannianCG,
    ro.RiemannianNewton,
    ro.RiemannianTrustRegion,
    ro.RiemannianGD,
]


class Entry(NamedTuple):
    seconds: float
    evaluations: int = 0
    capped: bool = True


#: For each problem, each solver's entry.
Results = dict[str, dict[str, Entry]]


def build(name: str) -> Problem:
    return PROBLEMS[name](np.random.default_rng(0))


def interleaved(
    solvers: dict[str, Solver], problem: Problem, repeats: int, cap: float
) -> dict[str, Entry]:
    rounds = [[solver(problem, cap) for solver in solvers.values()] for _ in range(repeats)]
    entries = {}
    for name, outcomes in zip(solvers, zip(*rounds, strict=True), strict=True):
        seconds = median(outcome.seconds for outcome in outcomes)
        entries[name] = Entry(min(seconds, cap), outcomes[0].evaluations, seconds >= cap)
    return entries


def against_peers(
    names: list[str], repeats: int, cap: float, folder: Path, label: str
) -> list[str]:
    results: Results = {}
    settings = []
    for name in tqdm(names, desc="peers"):
        problem = build(name)
        large = problem.kind is STIEFEL and len(problem.start) >= 784
        peers = [peer for peer in PEERS if peer != CANONICAL or large]
        best = {peer: fastest(PEERS[peer], problem, cap) for peer in peers}
        solvers = {peer: PEERS[peer][setting] for peer, setting in best.items() if setting}
        entries = interleaved({OURS: ours, **solvers}, problem, repeats, cap)
        if entries[OURS].capped:
            raise RuntimeError(f"ro.minimize did not solve {name} within {cap} s.")
        results[name] = {peer: Entry(cap) for peer in peers} | entries
        settings.append([name, *(best.get(peer) or "" for peer in PEERS)])
    draw(results, label).savefig(folder / f"speed_{label.replace(' ', '_')}.png", dpi=100)
    on_stiefel = [name for name in names if build(name).kind in (STIEFEL, ROTATIONS)]
    return [
        "Each peer's time over ours, with (evaluations). "
        f"* marks a peer that failed or reached the cap, and counts as {cap:g} s.",
        ratio_table(results, on_stiefel),
        "The peers' best settings:",
        report.table(["problem", *PEERS], settings),
    ]


def ratio_table(results: Results, on_stiefel: list[str]) -> str:
    def cell(row: dict[str, Entry], peer: str) -> str:
        if peer not in row:
            return ""
        ratio = f"{row[peer].seconds / row[OURS].seconds:.1f}×"
        return f"{ratio}*" if row[peer].capped else f"{ratio} ({row[peer].evaluations})"

    def mean(rows: list[dict[str, Entry]], peer: str, capped: bool) -> str:
        rows = [row for row in rows if peer in row and (capped or not row[peer].capped)]
        ratio = report.geometric_mean(row[peer].seconds / row[OURS].seconds for row in rows)
        return "" if math.isnan(ratio) else f"{ratio:.1f}×"

    lines = [
        [name, f"{1e3 * row[OURS].seconds:.1f} ms ({row[OURS].evaluations})"]
        + [cell(row, peer) for peer in PEERS]
        for name, row in results.items()
    ]
    for label, names, capped in [
        ("**geometric mean**", results, True),
        ("without *", results, False),
        ("Stiefel problems, without *", on_stiefel, False),
    ]:
        lines.append([label, "", *(mean([results[n] for n in names], p, capped) for p in PEERS)])
    return report.table(["problem", OURS, *PEERS], lines)


def among_our_methods(names: list[str], repeats: int, cap: float) -> list[str]:
    solvers = {method.__name__: partial(ours, method=method) for method in METHODS}
    rows = [interleaved(solvers, build(name), repeats, cap) for name in tqdm(names, desc="methods")]
    first = next(iter(solvers))

    def cells(solver: str) -> list[object]:
        seconds = [row[solver].seconds / row[first].seconds for row in rows]
        calls = [row[solver].evaluations / row[first].evaluations for row in rows]
        spread = f"{report.geometric_mean(seconds):.2f} ({min(seconds):.2f} to {max(seconds):.2f})"
        capped = sum(row[solver].capped for row in rows)
        return [solver, spread, f"{report.geometric_mean(calls):.2f}", capped]

    return [
        f"Our methods relative to {first}: geometric mean (range).",
        report.table(["method", "time", "loss evaluations", "unsolved"], map(cells, solvers)),
    ]


def draw(results: Results, title: str) -> Figure:
    figure = Figure(figsize=(8, 1.6 + 0.35 * len(results)), layout="constrained")
    axes = figure.subplots()
    for solver, marker in zip([OURS, *PEERS], "os^Dv", strict=True):
        places = [(row[solver], k) for k, row in enumerate(results.values()) if solver in row]
        axes.plot([e.seconds for e, _ in places], [k for _, k in places], marker, label=solver)
        for entry, k in places:
            if entry.capped:
                axes.annotate("  cap", (entry.seconds, k), va="center")
    axes.set_yticks(range(len(results)), list(results))
    axes.set(xscale="log", xlabel="seconds to a relative gradient of 1e-6", title=title)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=5)
    return figure
