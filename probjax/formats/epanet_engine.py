"""An EPANET project that is open for the length of a `with` block and leaves nothing behind."""

import locale
import os
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from probjax.errors import InputError
from probjax.formats.epanet_library import EngineError, Project

# The engine's parser keeps state between calls, and the engine sets the process's locale.
_ONE_AT_A_TIME = threading.RLock()

# Lines that would make the engine read or write further files.
_NAMES_A_FILE = {"[OPTIONS": ("HYDR", "MAP"), "[REPORT": ("FILE",)}
_NOT_NEEDED = ("[TITLE", "[LABELS", "[BACKDROP", "[TAGS")
_TYPOGRAPHY = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}
)
_MAX_LINE, MAX_ITEMS, _MAX_ID = 1022, 40, 31
# The engine reads "1–2" as 1 and "–2" as 0 without a word.
_BROKEN_NUMBER = re.compile(r"(?<!\S)(?:[-+]?[\d.]+[^\w\s\x00-\x7f]\S*|[\u2010-\u2015][\d.]+)")


class EngineText(NamedTuple):
    """An input file's lines, without comments and whatever else only troubles the engine.

    Attributes:
        label: Names the file in messages.
        stand_ins: The true IDs behind short ones, for those that UTF-8 makes too long.
    """

    text: str
    label: str
    stand_ins: dict[str, str]

    @classmethod
    def of(cls, text: str, label: str) -> "EngineText":
        section, lines, short = "", [], {}
        for number, line in enumerate(text.translate(_TYPOGRAPHY).split("\n"), 1):
            line = " ".join(line.partition(";")[0].split())
            word, where = line.upper(), f"{label}, line {number},"
            if word.startswith("[END"):
                break
            if word.startswith("["):
                section = word.partition("]")[0]
            elif section in ("", *_NOT_NEEDED) or word.startswith(_NAMES_A_FILE.get(section, ())):
                if word.startswith("HYDR") and section == "[OPTIONS" and " USE" in word:
                    warnings.warn(
                        f"{where} takes its flows from a saved hydraulics file. That file is not "
                        "read: the flows are computed anew.",
                        stacklevel=4,
                    )
                line = ""
            if not line.isascii():
                if broken := _BROKEN_NUMBER.search(line):
                    raise InputError(
                        f"{where} has {broken[0]!r}. Write numbers plainly, such as -1.5."
                    )
                line = " ".join(_fitting(item, short) for item in line.split())
            lines.append(_as_far_as_read(line, where))
        if not any(line.upper().startswith(("[JUNC", "[RESERV", "[TANK")) for line in lines):
            raise InputError(
                f"{label} has no [JUNCTIONS] section, so it is no EPANET input file. "
                "In EPANET, choose File > Export > Network."
            )
        return cls("\n".join(lines) + "\n", label, {new: old for old, new in short.items()})


def _fitting(item: str, short: dict[str, str]) -> str:
    if len(item) <= _MAX_ID < len(item.encode()):
        return short.setdefault(item, f"\u2400{len(short)}")
    return item


def _as_far_as_read(line: str, where: str) -> str:
    if line.count(" ") >= MAX_ITEMS:
        warnings.warn(
            f"{where} has {line.count(' ') + 1} items. As in EPANET, only the first {MAX_ITEMS} "
            "count. If the others are meant to, split it into several lines.",
            stacklevel=5,
        )
        line = " ".join(line.split()[:MAX_ITEMS])
    if len(line.encode()) > _MAX_LINE:
        raise InputError(
            f"{where} is longer than EPANET reads: {_MAX_LINE} bytes. Split it into several lines."
        )
    return line


@contextmanager
def opened(text: str | EngineText, label: str = "the network") -> Iterator[Project]:
    """The project for the text of an input file. Several may be open, each in its own thread."""
    given = text if isinstance(text, EngineText) else EngineText.of(text, label)
    with tempfile.TemporaryDirectory(prefix="probjax-") as folder:
        paths = [Path(folder, name) for name in ("network.inp", "report.txt", "results.bin")]
        paths[0].write_text(_junctions_first(given.text), encoding="utf-8")
        with _parsing():
            project, failure = Project(), None
        try:
            with _parsing():
                project.open(*map(os.fsencode, paths))
            project.setstatusreport(0)
            yield project
        except EngineError as error:
            failure = str(error)
        finally:
            with _parsing():
                project.close(optional=True)
                project.deleteproject()
        if failure:
            details = _details(paths[1], given.text) or failure
            details = re.sub(r"\u2400\d+", lambda id: given.stand_ins.get(id[0], id[0]), details)
            raise InputError(f"EPANET cannot use {given.label}. {details}")


@contextmanager
def _parsing() -> Iterator[None]:
    with _ONE_AT_A_TIME:
        numbers = locale.setlocale(locale.LC_NUMERIC)
        locale.setlocale(locale.LC_NUMERIC, "C")
        try:
            yield
        finally:
            locale.setlocale(locale.LC_NUMERIC, numbers)


def _junctions_first(text: str) -> str:
    """The engine finds a tank by the junctions read so far, and would write past its tanks."""
    sections = re.split(r"^(?=\[)", text, flags=re.MULTILINE)
    return "".join(sorted(sections, key=lambda section: not section.upper().startswith("[JUNC")))


def _details(report: Path, text: str) -> str:
    """The first errors in the engine's report, each with the line that it quotes."""
    written = report.read_text(encoding="utf-8", errors="replace") if report.exists() else ""
    lines, found = text.split("\n"), []
    for message, quoted in re.findall(r"(Error (?!200)\d+:.*)\n(?=(.*))", written):
        quoted = quoted.strip()
        where = f" line {lines.index(quoted) + 1}, {quoted!r}" if quoted and quoted in lines else ""
        found.append(f"{' '.join(message.split())}{where}")
    more = f" (and {len(found) - 3} more)" if len(found) > 3 else ""
    return f"{'; '.join(dict.fromkeys(found[:3]))}{more}. Correct the file." if found else ""
