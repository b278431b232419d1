"""Reruns the papers' experiments. Those of the momentum paper are in benchmark_problems.py."""

import torch

from benchmarks import report
from papers import acceleration, barzilai_borwein, gradient_averaging, modified_armijo

PAPERS = {
    "barzilai_borwein": barzilai_borwein.run,
    "modified_armijo": modified_armijo.run,
    "gradient_averaging": gradient_averaging.run,
    "acceleration": acceleration.run,
}


def main() -> None:
    parser = report.parser(__doc__, "papers")
    parser.add_argument("--papers", nargs="+", choices=PAPERS, default=list(PAPERS))
    parser.add_argument("--full", action="store_true", help="the papers' sizes; about 20 minutes")
    args = report.arguments(parser)
    torch.set_default_dtype(torch.float64)
    sections = [report.machine()]
    for name in args.papers:
        print(f"Running {name}.", flush=True)
        torch.manual_seed(0)
        sections += [f"## {name}", *PAPERS[name](args.full, args.output)]
        report.save(args.output, *sections)
    report.publish(args.output, *sections)


if __name__ == "__main__":
    main()
