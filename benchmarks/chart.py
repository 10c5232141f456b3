"""One picture of all rows that have a target."""

from pathlib import Path

from benchmarks.harness import Row
from probjax.errors import require


def draw(rows: list[Row], path: Path) -> None:
    rows = [row for row in rows if row.target is not None][::-1]
    figure = require("matplotlib.figure", "benchmarks").Figure(
        figsize=(11, 1.5 + 0.3 * len(rows)), layout="constrained"
    )
    axis = figure.subplots()
    for place, row in enumerate(rows):
        assert row.target is not None
        lead = row.target / row.value if row.at_most else row.value / row.target
        axis.barh(place, lead - 1, left=1, color="#0072B2" if row.met else "#D55E00")
        label = f" {row.value:,.0f}" if row.value >= 100 else f" {row.value:.3g}"
        axis.text(max(lead, 1), place, f"{label} {row.unit}", va="center", fontsize=8)
    axis.set_yticks(range(len(rows)), [f"{row.work} / {row.against}" for row in rows], fontsize=8)
    axis.axvline(1, color="black", linewidth=1)
    axis.set(xscale="log", xlabel="lead over the target (1 = just met)")
    axis.margins(x=0.4, y=0.01)
    figure.savefig(path, dpi=110)
