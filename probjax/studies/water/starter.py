"""A first water study."""

from collections.abc import Sequence
from pathlib import Path

from probjax import formats
from probjax.formats.toml import commented, quoted, quoted_path

_WATER = """
[water]  # every key but network overrides the file; remove it to use the file's value
network = {network}  # relative to this file
hours = 48
bulk_decay = 0.5  # a guess; per day, in pipes and tanks
wall_decay = 0.1  # a guess; metres per day
{source}
initial = 0.5  # a guess; mg/L everywhere else

[uncertainty]  # independent, and constant over a run
{spread}

[limits]  # mg/L, at every junction with demand, at every full hour from from_hour on
min = 0.2
max = 4.0
from_hour = 24
"""

_WATER_GOAL = """\
[optimize]  # the least dose that keeps all limits at once in 90 % of cases
level = 0.9
variables = [{{ name = {name}, min = 0.0, max = 2.0 }}]  # a guess; one ahead of each weak spot
"""


def starter(files: Sequence[Path], destination: Path) -> str | None:
    if [file.suffix.lower() for file in files] != [".inp"]:
        return None
    (path,) = files
    network = formats.read_epanet(path, hours=48, bulk_decay=0.5, wall_decay=0.1)
    spread = "bulk_decay_relative_std = 0.3  # a guess; lognormal"
    if network.reservoirs or network.sources:
        spread = f"source_relative_std = 0.1  # a guess; Gaussian\n# {spread}"
    booster = quoted(f"booster.{(network.junctions or network.node_names)[0]}")
    source = "source = 1.0  # a guess; mg/L at every reservoir"
    if not network.reservoirs:
        source = "# There is no reservoir, so the substance comes from the file's [SOURCES]."
    text = _WATER.format(network=quoted_path(path, destination), source=source, spread=spread)
    return f"{text}\n{commented(_WATER_GOAL.format(name=booster))}"
