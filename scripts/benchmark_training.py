"""Trains models with our optimizers at their defaults, and with peers at their best rates."""

import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from statistics import mean

from tqdm import tqdm

from benchmarks import report
from benchmarks.training import components, images, synthetic, text, trees
from benchmarks.training.optimizers import OURS, PEERS, applies, split
from benchmarks.training.run import Outcome, best_rates, train
from benchmarks.training.task import Task

#: The constants of `StochasticMomentum` were chosen on these.
TUNED_ON = [
    images.mlp,
    images.cnn,
    images.spd,
    images.pca,
    components.metric,
    images.recurrence,
    synthetic.memory,
    trees.poincare,
    text.transformer,
    text.encoder,
    text.adapters,
    trees.lorentz,
    components.covariance,
    images.prototypes,
    images.resnet,
    text.rotation,
    trees.ancestors,
    components.centres,
    components.sparse,
    images.autoencoder,
    text.words,
    components.classes,
    synthetic.signals,
    synthetic.ratings,
    components.deep,
    text.rewords,
    components.triplets,
    synthetic.series,
    components.flow,
    components.atlas,
    text.bags,
    components.kernel,
    components.atoms,
    text.neighbours,
]
HELD_OUT = [
    text.e5,
    components.subspaces,
    text.letters,
    components.denoiser,
    components.experts,
    synthetic.sources,
    components.codebook,
    trees.links,
]
TASKS: dict[str, Callable[[], Task]] = {make.__name__: make for make in TUNED_ON + HELD_OUT}
FIRST = "StochasticMomentum"
#: The peers are tuned on seeds of their own, so that no lucky run is both chosen and reported.
TUNING_SEEDS = (100, 101)
#: Each peer's best constrained and plain rate at a task's own length, as `--retune` finds them.
BEST_RATES = json.loads((Path(trees.__file__).parent / "rates.json").read_text())
#: Where a walk starts that has no such rates to start from.
START = (0.1, 0.0032)


def tuned_rates(name: str, task: Task, peer: str, steps: int, log: Path) -> tuple[float, ...]:
    """Each setting's score goes to `log`, and a setting that is there already is not run again."""
    lines = map(json.loads, log.read_text().splitlines() if log.exists() else [])
    known = {tuple(line["setting"]): line["score"] for line in lines}

    def score(*rates: float) -> float:
        if (setting := (name, peer, steps, *rates)) in known:
            return known[setting]
        runs = [train(task, lambda m: PEERS[peer](m, *rates), seed, steps) for seed in TUNING_SEEDS]
        found = mean(run.score for run in runs)
        with log.open("a") as file:
            print(json.dumps({"setting": setting, "score": found}), file=file)
        return found

    start = START if split(task.model())[1] else START[:1]
    return best_rates(score, BEST_RATES.get(name, {}).get(peer, start))


def scores(runs: list[Outcome]) -> str:
    found = [run.score for run in runs]
    return f"{mean(found):.4g} ({min(found):.3g} to {max(found):.3g})"


def compare(name: str, args: Namespace) -> tuple[str, list[str]]:
    """The task's table, and its row of the summary if there is a peer to compare with."""
    task = TASKS[name]()
    steps = args.epochs * (task.samples // task.batch) if args.epochs else args.steps or task.steps
    peers = [peer for peer in args.optimizers if peer in PEERS and applies(peer, task.model())]
    known = BEST_RATES.get(name, {}) if steps == task.steps and not args.retune else {}
    log = args.output / "tuning.jsonl"
    rates = {peer: known.get(peer) or tuned_rates(name, task, peer, steps, log) for peer in peers}
    builders = {own: OURS[own] for own in args.optimizers if own in OURS}
    builders |= {peer: lambda m, peer=peer: PEERS[peer](m, *rates[peer]) for peer in peers}
    seeds = range(args.seeds * task.repeats)
    rounds = [[train(task, build, seed, steps) for build in builders.values()] for seed in seeds]
    runs = dict(zip(builders, map(list, zip(*rounds, strict=True)), strict=True))
    seconds = {label: mean(run.seconds for run in each) for label, each in runs.items()}
    rows = [
        [
            label,
            ", ".join(f"{rate:g}" for rate in rates.get(label, [1])),
            scores(each),
            f"{seconds[label]:.1f}",
            f"{max(run.constraint_error for run in each):.0e}",
        ]
        for label, each in runs.items()
    ]
    table = report.table([name, "lr", f"after {steps} steps", "seconds", "constraint error"], rows)
    if FIRST not in runs or not peers:
        return table, []

    def ratio(ours: list[Outcome], peer: str) -> float:
        return mean(run.score for run in ours) / mean(run.score for run in runs[peer])

    def ratio_in_time_of(peer: str) -> float:
        # Our run is the one stretched or cut, because the peer's rates suit its own length.
        count = max(round(steps * seconds[peer] / seconds[FIRST]), 1)
        return ratio([train(task, OURS[FIRST], seed, count) for seed in seeds], peer)

    best = max(peers, key=lambda peer: ratio(runs[FIRST], peer))
    rivals = [p for p in peers if p == best or seconds[p] < seconds[best]]
    unscheduled = [train(task, OURS[FIRST], seed, steps, scheduled=False) for seed in seeds[:2]]
    return table, [
        name,
        scores(runs[FIRST]),
        f"{best}, {scores(runs[best])}",
        f"{ratio(runs[FIRST], best):.4f}",
        f"{max(map(ratio_in_time_of, rivals)):.4f}",
        f"{mean(run.score for run in unscheduled):.4g}",
    ]


def main() -> None:
    parser = report.parser(__doc__, "training")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument(
        "--optimizers", nargs="+", choices=[*OURS, *PEERS], default=[FIRST, "geoopt Adam", "POGO"]
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--retune", action="store_true", help="search for the peers' rates again")
    length = parser.add_mutually_exclusive_group()
    for flag in ("--epochs", "--steps"):
        length.add_argument(flag, type=int, help="in place of each task's own length")
    args = report.arguments(parser)

    header = ["task", "ours", "best peer", "equal steps", "equal time", "ours, no schedule"]
    machine = f"{args.seeds} seeds, or a multiple. {report.machine('pogo-torch', 'transformers')}"
    tables, summary = [], []
    for name in tqdm(args.tasks):
        table, row = compare(name, args)
        tables.append(table)
        summary += [row] if row else []
        report.save(args.output, machine, report.table(header, summary), *tables)
    report.publish(args.output, machine, report.table(header, summary), *tables)


if __name__ == "__main__":
    main()
