"""Runs the solvers on the 15 problems of the momentum paper, and draws performance profiles."""

import json
import time
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import torch_riemopt as ro
from benchmarks import report
from benchmarks.problems import PROBLEMS, Problem, build

OURS, PUBLISHED = "RGMM", "RGMM.published"
SOLVERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    OURS: ro.RGMM,
    PUBLISHED: ro.RGMM.published,
    "BB": ro.RiemannianBB,
    "BB.published": ro.RiemannianBB.published,
    "CG": ro.RiemannianCG,
    "L-BFGS": ro.RiemannianLBFGS,
    "trust region": ro.RiemannianTrustRegion,
}
#: The nearest that this package has to the solvers of the paper.
PAPER_FIELD = [PUBLISHED, "BB.published", "CG", "L-BFGS", "trust region"]
MEASURES = {"seconds": "time", "iterations": "iterations", "evaluations": "loss evaluations"}

#: The runs of all solvers on one problem, size and start.
Instance = dict[str, dict[str, Any]]


def solve(problem: Problem, solver: str, seed: int, max_time: float) -> dict[str, Any]:
    params = problem.parameters(seed)

    def with_backward() -> torch.Tensor:
        loss = problem.loss(*params)
        loss.backward()
        return loss

    # As in the paper, the trust region takes its Hessian from differences of gradients.
    closure = with_backward if solver == "trust region" else lambda: problem.loss(*params)
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "minimize did not converge")
        result = ro.minimize(
            closure, params, SOLVERS[solver], rtol=1e-6, max_iter=50_000, max_time=max_time
        )
    return {
        "seconds": time.perf_counter() - began,
        "iterations": result.iterations,
        "evaluations": result.loss_evaluations,
        "solved": result.converged,
        "status": result.status.name,
        "loss": result.loss,
    }


def ratios(instances: list[Instance], field: list[str], measure: str) -> dict[str, torch.Tensor]:
    """Each solver's cost over the least in `field`, on each instance; infinite if unsolved."""
    costs = torch.tensor(
        [[i[s][measure] if i[s]["solved"] else torch.inf for i in instances] for s in field],
        dtype=torch.float64,
    ).clamp_min(1e-9)
    return dict(zip(field, (costs / costs.amin(0)).nan_to_num(torch.inf, torch.inf), strict=True))


def share(flags: torch.Tensor) -> str:
    return f"{flags.double().mean():.1%}"


def shares(instances: list[Instance], field: list[str]) -> str:
    by_measure = [ratios(instances, field, measure) for measure in MEASURES]
    return report.table(
        ["solver", "solved", *(f"least {name}" for name in MEASURES.values())],
        (
            [s, share(by_measure[0][s].isfinite()), *(share(each[s] == 1) for each in by_measure)]
            for s in field
        ),
    )


def means(instances: list[Instance], base: str) -> str:
    def relative(solver: str, measure: str) -> str:
        both = [i for i in instances if i[solver]["solved"] and i[base]["solved"]]
        quotients = (i[solver][measure] / i[base][measure] for i in both)
        return f"{report.geometric_mean(quotients):.2f}"

    return report.table(
        ["solver", *MEASURES.values()],
        ([s, *(relative(s, m) for m in MEASURES)] for s in instances[0]),
    )


def profiles(instances: list[Instance]) -> Figure:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    factors = torch.logspace(0, 4, 200, base=2, dtype=torch.float64)
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (measure, name) in zip(panels, MEASURES.items(), strict=True):
        for solver, ratio in ratios(instances, list(instances[0]), measure).items():
            within = (ratio <= factors[:, None]).double().mean(1)
            style = "--" if "published" in solver else "-"
            axes.step(factors, within, style, where="post", label=solver)
        axes.set_xscale("log", base=2)
        axes.set(title=name, xlabel="factor over the best solver", xlim=(1, 16), ylim=(0, 1.02))
    panels[0].set_ylabel("share of instances")
    panels[0].legend(loc="lower right")
    return figure


def main() -> None:
    parser = report.parser(__doc__, "problems")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--sizes", nargs="+", choices=list("abcde"), default=["a", "b"])
    parser.add_argument("--starts", type=int, default=3)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--max-time", type=float, default=30, help="seconds; the paper gave 600")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    args = report.arguments(parser)

    instances, failures = [], []
    cases = list(product(args.problems, args.sizes))
    bar = tqdm(total=len(cases) * args.starts * len(args.solvers))
    with bar, (args.output / "runs.jsonl").open("w") as log:
        for name, size in cases:
            bar.set_description(f"{name} ({size})")
            # Only building runs under the device context, which slows every operation.
            with args.device:
                problem = build(name, size)
            solve(problem, OURS, 0, max_time=0)
            for seed in range(args.starts):
                instances.append({})
                for solver in args.solvers:
                    run = instances[-1][solver] = solve(problem, solver, seed, args.max_time)
                    key = {"problem": name, "size": size, "start": seed, "solver": solver}
                    print(json.dumps(key | run), file=log, flush=True)
                    if not run["solved"]:
                        failures.append([*key.values(), run["status"]])
                    bar.update()

    base = PUBLISHED if PUBLISHED in args.solvers else args.solvers[0]
    as_in_the_paper = []
    if set(PAPER_FIELD) <= set(args.solvers):
        as_in_the_paper += "Among the paper's solvers:", shares(instances, PAPER_FIELD)
        as_in_the_paper += "Among its gradient methods:", shares(instances, PAPER_FIELD[:3])
    profiles(instances).savefig(args.output / "profiles.png", dpi=100)
    report.publish(
        args.output,
        f"{len(instances)} instances on {args.device}. {report.machine()}",
        "Shares of instances; a tie counts for each solver.",
        shares(instances, args.solvers),
        *as_in_the_paper,
        f"Geometric means relative to {base}, over the instances that both solved:",
        means(instances, base),
        "Unsolved:",
        report.table(["problem", "size", "start", "solver", "status"], failures),
    )


if __name__ == "__main__":
    main()
