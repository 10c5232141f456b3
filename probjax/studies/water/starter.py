"""A first water study, with a length of run, booster sites and limits that fit its network."""

import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from probjax.errors import InputError
from probjax.formats.epanet import EpanetFile
from probjax.formats.toml import quoted, quoted_path
from probjax.studies.water import siting
from probjax.studies.water.course import Course
from probjax.studies.water.demand import lognormal
from probjax.studies.water.dosing import supplies_of
from probjax.studies.water.limits import share_of_demand
from probjax.studies.water.long_run import last_timer, long_run
from probjax.water import Network, Source
from probjax.water.simulator import STEP_SECONDS

_STUDY = """
[water]  # decay, source and initial override the file; remove one to use the file's value
network = {network}  # relative to this file
{water}

[uncertainty]  # independent, and constant over a run
{spread}
# demand_relative_std = 0.1  # for each consumer; this needs hundreds of runs

[limits]  # mg/L, at every junction with demand, at all times
min = {least}
max = {most}
{limits}# demand_share = 0.02  # to let so much of the water drawn be out of range

[optimize]  # the least dose that keeps all limits at once in 90 % of cases
level = 0.9
variables = [  # the sites that help most; add hourly = true for a dose that follows the day
{variables}]
"""
_LEAST, _MOST, _LARGEST_DOSE = 0.2, 4.0, 2.0
_SOURCE_STD, _DECAY_STD = 0.1, 0.3
# Sites must serve on a day that is two standard deviations worse in everything, with a little over.
_WORSE, _BETTER = (
    siting.Day(1 + side * _SOURCE_STD, float(lognormal(_DECAY_STD, np.array(-side))))
    for side in (-2, 2)
)
_TO_SPARE = 1.05
# The steps grow until nodes times steps is below this, so that a first run takes minutes at most.
_MOST_VALUES = 5e5
_STEPS = (STEP_SECONDS, 300.0, 600.0, 1200.0, 3600.0)


def starter(
    files: Sequence[Path], destination: Path, *, encoding: str | None = None, **_: object
) -> str | None:
    if [file.suffix.lower() for file in files] != [".inp"]:
        return None
    file = EpanetFile(files[0], encoding)
    water = _chlorine(file)
    consumers = file.network_and_notes(24)[0].consumers
    if not consumers:
        raise InputError(f"No junction of {files[0]} draws water. Give some of them a demand.")
    course, limits = _course(file, consumers, water)
    network = file.network(course.end)
    supplies = supplies_of(network)
    sites = siting.choose_sites(network, course, supplies, _WORSE, _TO_SPARE * _LEAST)
    simulator = course.simulator(network, network.consumers, [*supplies, *map(Source, sites)])
    kept = _TO_SPARE * _LEAST, _MOST / _TO_SPARE
    lost = siting.out_of_reach(simulator, supplies, (_WORSE, _BETTER), kept, _LARGEST_DOSE)
    if lost:
        limits += _set_aside(network, lost)
    spread = f"source_relative_std = {_SOURCE_STD}  # a guess; Gaussian\n" if supplies else ""
    return _STUDY.format(
        network=quoted_path(files[0], destination),
        water="\n".join(water),
        spread=f"{spread}bulk_decay_relative_std = {_DECAY_STD}  # a guess; lognormal",
        least=_LEAST,
        most=_MOST,
        limits=limits,
        variables="".join(
            f"    {{ name = {quoted(f'booster.{site}')}, min = 0.0, max = {_LARGEST_DOSE} }},\n"
            for site in sites
        ),
    )


def _chlorine(file: EpanetFile) -> list[str]:
    """Keep the file's decay if it is like chlorine's, and guess the rest."""
    rates = [link.bulk_decay for link in file.links]
    lines = ["# The rates of decay are the file's."]
    if not (file.kinetics.is_linear and min(rates) >= 0 and max(rates) > 0):
        file.override(bulk_decay=0.5, wall_decay=0.1)
        lines = [
            "bulk_decay = 0.5  # a guess; per day, in pipes and tanks",
            "wall_decay = 0.1  # a guess; metres per day",
        ]
    if any(node.kind == "reservoir" for node in file.nodes):
        # A source that falls short of the limit by itself leaves something to decide.
        file.override(source=_LEAST)
        lines.append(f"source = {_LEAST}  # a guess; mg/L at every reservoir, before its booster")
    file.override(initial=0.5)
    return [*lines, "initial = 0.5  # a guess; mg/L at hour 0"]


def _course(file: EpanetFile, consumers: Sequence[str], water: list[str]) -> tuple[Course, str]:
    """The course, and what `[limits]` says of it. Its other keys join `water`."""
    course, limits = Course(24, 0, 1, STEP_SECONDS, at_all_times=True), ""
    if (timer := last_timer(file)) is not None and timer > 24:
        end = 24 * np.ceil(timer / 24)
        course, limits = replace(course, first=end - 24, end=end), f"from_hour = {end - 24:g}\n"
        water.append(f"hours = {end:g}  # as far as the file's timed controls go")
    else:
        course = course.settled(*long_run(file, consumers).hours)
        water.append(f"settled = true  # the cycle that the network is in by hour {course.first:g}")
    seconds = len(file.nodes) * 3600 * (course.end - course.first)
    step = next((step for step in _STEPS if seconds / step <= _MOST_VALUES), _STEPS[-1])
    if step != STEP_SECONDS:
        water.append(f"step_seconds = {step:g}  # shorter is finer, and takes longer")
    return replace(course, step=step), limits


def _set_aside(network: Network, lost: Sequence[str]) -> str:
    share = f"{100 * share_of_demand(network, lost):.2g} % of the water"
    warnings.warn(
        f"{len(lost):,} of {len(network.consumers):,} consumers, with {share}, are out of the "
        "boosters' reach. The study names them under `except`, and keeps no limit there.",
        stacklevel=3,
    )
    names = textwrap.fill(
        " ".join(f"{quoted(name)},".replace(" ", "\\u0020") for name in lost),
        100,
        initial_indent="    ",
        subsequent_indent="    ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return f"except = [  # out of the boosters' reach, as dead ends are; {share}\n{names}\n]\n"
