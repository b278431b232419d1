"""What the benchmark commands share: flags, timing, tables and the description of the machine."""

import argparse
import math
import os
import platform
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.metadata import version
from itertools import accumulate
from pathlib import Path
from statistics import median

import psutil
import torch
from threadpoolctl import threadpool_limits


def parser(description: str | None, name: str, threads: bool = True) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--output", type=Path, default=Path("results", name), help="a folder")
    if threads:
        flags.add_argument("--threads", type=int, default=1)
    return flags


def arguments(flags: argparse.ArgumentParser) -> argparse.Namespace:
    args = flags.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    if isinstance(args.threads, int):
        use_threads(args.threads)
    return args


def use_threads(count: int) -> None:
    """The same count for torch and for NumPy."""
    threadpool_limits(count)
    torch.set_num_threads(count)


def with_stolen_time(parts: Iterable[list[str]]) -> Iterator[list[str]]:
    """Notes after each part how much of it a virtual machine's host held its cores back."""

    def clocks() -> tuple[float, float]:
        return time.perf_counter(), getattr(psutil.cpu_times(), "steal", 0.0)

    began, before = clocks()
    for part in parts:
        ended, after = clocks()
        share = (after - before) / (ended - began)
        yield [*part, f"The host withheld {share:.0%} of a core."] if share >= 0.005 else part
        began, before = clocks()


def rest() -> None:
    """Waits for NumPy's idle threads to stop spinning, which would slow the next solver."""
    until = time.perf_counter() + (0.2 if torch.get_num_threads() > 1 else 0)
    # A core that slept would start slowly.
    while time.perf_counter() < until:
        pass


def timed(function: Callable[[], object]) -> Callable[[], float]:
    def timer() -> float:
        rest()
        began = time.perf_counter()
        function()
        return time.perf_counter() - began

    return timer


def peak_bytes(function: Callable[[], object]) -> int:
    """The most that torch has allocated at once during `function`, and not yet freed."""
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        function()
    events = sorted(profile.kineto_results.events(), key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in events))


def medians(timers: dict[str, Callable[[], float]], repeats: int) -> dict[str, float]:
    """Takes turns, so that a change of the machine's speed meets all timers alike."""
    rounds = [[timer() for timer in timers.values()] for _ in range(repeats)]
    return dict(zip(timers, map(median, zip(*rounds, strict=True)), strict=True))


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine(*packages: str) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "geoopt", *packages))
    return (
        f"{next(names, platform.machine())}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, {versions}."
    )


def save(folder: Path, *sections: str) -> None:
    (folder / "report.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")


def publish(folder: Path, *sections: str) -> None:
    save(folder, *sections)
    print(*sections, sep="\n\n")
