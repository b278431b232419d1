"""Trains networks with our optimizers at their defaults, and with peers at five learning rates."""

import json
import math
from itertools import product
from statistics import mean

from tqdm import tqdm

from benchmarks import report
from benchmarks.training import OPTIMIZERS, TASKS, train

Curve = list[dict[str, float]]
#: For each learning rate, the curve of each seed.
Sweep = dict[float, list[Curve]]


def score_within(curve: Curve, seconds: float) -> float:
    """The score after the last epoch that ended in time."""
    return next((epoch["score"] for epoch in curve[::-1] if epoch["seconds"] <= seconds), 0.0)


def best_rate(sweep: Sweep, seconds: float = math.inf) -> tuple[float, list[float]]:
    scores = {lr: [score_within(c, seconds) for c in curves] for lr, curves in sweep.items()}
    return max(scores.items(), key=lambda item: mean(item[1]))


def summary(task: str, sweeps: dict[str, Sweep]) -> str:
    chosen = {name: sweep[best_rate(sweep)[0]] for name, sweep in sweeps.items()}
    # The longest time that every curve covers.
    budget = min(max(curve[-1]["seconds"] for curve in curves) for curves in chosen.values())
    rows = []
    for name, curves in chosen.items():
        lr, scores = best_rate(sweeps[name])
        early = best_rate(sweeps[name], budget)[1]
        rows.append(
            [
                name,
                f"{lr:g}",
                f"{mean(scores):.2f} ({min(scores):.2f} to {max(scores):.2f})",
                f"{mean(curve[-1]['seconds'] for curve in curves):.1f}",
                f"{mean(early):.2f}" if min(early) > 0 else "no epoch done",
                f"{max(curve[-1]['error'] for curve in curves):.0e}",
            ]
        )
    header = [task, "lr", "equal epochs", "seconds", f"within {budget:.1f} s", "constraint error"]
    return report.table(header, rows)


def main() -> None:
    parser = report.parser(__doc__, "training")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=10)
    args = report.arguments(parser)

    settings = [(name, lr) for name in args.optimizers for lr in OPTIMIZERS[name][1]]
    results: dict[str, dict[str, Sweep]] = {task: {} for task in args.tasks}
    with (args.output / "runs.jsonl").open("w") as log:
        for task, seed, (name, lr) in tqdm(list(product(args.tasks, range(args.seeds), settings))):
            curve = train(TASKS[task], name, lr, seed, args.epochs)
            results[task].setdefault(name, {}).setdefault(lr, []).append(curve)
            run = {"task": task, "optimizer": name, "lr": lr, "seed": seed, "curve": curve}
            print(json.dumps(run), file=log, flush=True)
    report.publish(
        args.output,
        f"{args.epochs} epochs, {args.seeds} seeds. {report.machine('mlxtend')}",
        *(summary(task, sweeps) for task, sweeps in results.items()),
    )


if __name__ == "__main__":
    main()
