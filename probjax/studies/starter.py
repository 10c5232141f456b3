"""A first study for a network: commented, and ready to run."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from probjax.errors import InputError
from probjax.formats.toml import quoted
from probjax.formats.workbook import split_sheet
from probjax.formats.writing import check_writable, write_text
from probjax.studies.reading.study_file import FORMAT
from probjax.studies.registry import PHYSICS

_HEAD = """\
# A first study of {name}. Replace each figure that is marked "a guess" with your own.
#   probjax simulate FILE   gives the state without uncertainty
#   probjax run FILE        gives the probability and, with [optimize], the best setting
#   probjax cost FILE       also gives what other levels would cost
format = {format}
# encoding = "cp1252"  # of tables and EPANET files, if a warning asks for it
"""

_SAMPLING = """
# [sampling]
# estimator = "margin_kde"  # or "kde", "spheric_radial", "importance", "monte_carlo"
# samples = 65536  # for the estimator
# verify = 200000  # fresh samples, to check its answer
# seed = 0
"""


def write_starter(files: Sequence[Path], destination: Path | None = None, **options: Any) -> Path:
    """Write a study for the network in `files`, and return its path. No file is replaced.

    `options` are those of `encoding`, `decimal`, `gauge` and `unit` that the user gave.
    """
    destination = destination or Path(f"{split_sheet(files[0])[0].stem}.toml")
    if os.path.lexists(destination):
        raise InputError(f"{destination} is there already. Name another file with --output.")
    check_writable(destination)
    bodies = (physics.starter(files, destination, **options) for physics in PHYSICS)
    body = next(filter(None, bodies), None)
    if body is None:
        raise InputError(
            f"Cannot tell what network {' '.join(map(str, files))} is. Give a workbook saved as "
            ".xlsx, two tables (nodes.csv pipes.csv), a GasLib .net file (and then its .scn), a "
            "pandapipes .json, or an EPANET .inp."
        )
    head = _HEAD.format(name=quoted(files[0].name), format=FORMAT)
    if "encoding" in options:
        head = re.sub("# encoding.*", lambda _: f"encoding = {quoted(options['encoding'])}", head)
    write_text(destination, head + body + _SAMPLING)
    return destination
