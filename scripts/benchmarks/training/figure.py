"""The picture of the training benchmark."""

from pathlib import Path

from matplotlib.figure import Figure

#: Ratios beyond these are drawn at the edge.
_RANGE = 0.2, 8.0


def draw(columns: list[str], rows: dict[str, list[str]], path: Path) -> None:
    """Each task has a cell for each column: a score over the best tuned peer's, or nothing."""
    figure = Figure(figsize=(8, 1.5 + 0.24 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for index, (label, marker) in enumerate(zip(columns, "os^x+", strict=True)):
        found = [(float(row[index]), y) for y, row in enumerate(rows.values()) if row[index]]
        ratios = [min(max(ratio, _RANGE[0]), _RANGE[1]) for ratio, _ in found]
        axes.plot(ratios, [y for _, y in found], marker, label=label, zorder=9 - index)
    axes.axvline(1, color="0.3", linewidth=1)
    axes.set(xscale="log", xlabel="score over the best tuned peer's; lower is better")
    axes.set_xticks([_RANGE[0], 0.5, 1, 2, 4, _RANGE[1]], ["≤ 0.2", "0.5", "1", "2", "4", "≥ 8"])
    axes.minorticks_off()
    axes.set_yticks(range(len(rows)), list(rows))
    axes.invert_yaxis()
    axes.grid(axis="y", color="0.92")
    figure.legend(loc="outside upper center", ncols=len(columns), frameon=False, fontsize=8)
    figure.savefig(path, dpi=100)
