"""The file in which one run leaves its last instant to the next."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from probjax.formats.text import read_text
from probjax.formats.writing import write_text
from probjax.studies.gas.settings import OPERATED, Settings
from probjax.studies.reading.section import Section

SUFFIX = ".state"
_FORMAT = 1


class Saved(NamedTuple):
    """`state` is what `Transient.save` gave. `settings` are those of the same instant."""

    state: Mapping[str, Any]
    settings: Settings


def write_saved(path: Path, saved: Saved) -> None:
    settings = {kind: saved.settings.get(kind, {}) for kind in OPERATED}
    document = {"format": _FORMAT, "settings": settings, "state": saved.state}
    write_text(path, json.dumps(document, indent=1) + "\n")


def read_saved(time: Section) -> Saved | None:
    if "start" not in time:
        return None
    with time.about("start"):
        text = read_text(time.path("start"))
    try:
        document = json.loads(text)
        if document["format"] != _FORMAT:
            raise KeyError("format")
        settings = {
            kind: {name: float(value) for name, value in document["settings"][kind].items()}
            for kind in OPERATED
        }
        return Saved(document["state"], settings)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise time.error(
            "start",
            f"This is no saved state, or it is damaged. Save one with --output today{SUFFIX}.",
        ) from None


def warn_of_jumps(saved: Saved, first: Settings) -> None:
    """`first` has the settings of hour 0."""
    for kind in OPERATED:
        for name, before in saved.settings[kind].items():
            now = first.get(kind, {}).get(name)
            if now is None or abs(now - before) > 1e-6 * abs(before):
                change = "is gone" if now is None else f"jumps to {now:.6g}"
                warnings.warn(
                    f"The {kind.replace('_', ' ')} of {name!r} was saved as {before:.6g}, and "
                    f"{change} at hour 0. For a smooth start, begin with the saved value.",
                    stacklevel=2,
                )
