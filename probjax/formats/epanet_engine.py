"""An EPANET project that is open for the length of a `with` block and leaves nothing behind."""

import locale
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from probjax.errors import InputError, require

# The engine's parser keeps state between calls, and the engine sets the process's locale.
_ONE_AT_A_TIME = threading.RLock()

# Lines that would make the engine read or write further files.
_NAMES_A_FILE = {"[OPTIONS": ("HYDR", "MAP"), "[REPORT": ("FILE",)}
_NOT_NEEDED = ("[TITLE", "[LABELS", "[BACKDROP", "[TAGS")
_TYPOGRAPHY = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}
)
_MAX_LINE, _MAX_ITEMS = 1022, 40
# The engine reads "1–2" as 1 and "–2" as 0 without a word.
_BROKEN_NUMBER = re.compile(r"(?<!\S)(?:[-+]?[\d.]+[^\w\s\x00-\x7f]\S*|[\u2010-\u2015][\d.]+)")


class Project:
    """Calls `EN_name(project, ...)` of the EPANET toolkit as `project.name(...)`.

    Attributes:
        warnings: The warning codes that the engine has returned.
    """

    def __init__(self, engine: Any, handle: int) -> None:
        self._engine, self._handle = engine, handle
        self.warnings: set[int] = set()

    def __getattr__(self, name: str) -> Any:
        function = getattr(self._engine, f"EN_{name}")

        def call(*arguments: Any, optional: bool = False) -> Any:
            code, *values = function(self._handle, *arguments)
            if code >= 100:
                if optional:
                    return None
                raise _EngineError(self.describe(code))
            if code:
                self.warnings.add(code)
            return values[0] if len(values) == 1 else tuple(values)

        return call

    def describe(self, code: int) -> str:
        return self._engine.EN_geterror(code)[1]


class _EngineError(Exception):
    pass


@contextmanager
def opened(text: str, label: str) -> Iterator[Project]:
    """The project for the text of an input file. `label` names it in messages."""
    require("epanet_plus", "water")
    engine = require("epanet", "water")
    text = _for_engine(text, label)
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory(prefix="probjax-") as folder:
        source, report = Path(folder, "network.inp"), Path(folder, "report.txt")
        source.write_text(_junctions_first(text), encoding="utf-8")
        numbers = locale.setlocale(locale.LC_NUMERIC)
        _, handle = engine.EN_createproject()
        project, failure = Project(engine, handle), None
        try:
            project.open(str(source), str(report), str(Path(folder, "results.bin")))
            project.setstatusreport(0)
            yield project
        except _EngineError as error:
            failure = str(error)
        finally:
            engine.EN_close(handle)
            engine.EN_deleteproject(handle)
            locale.setlocale(locale.LC_NUMERIC, numbers)
        if failure:
            raise InputError(f"EPANET cannot use {label}. {_details(report, text) or failure}")


def _for_engine(text: str, label: str) -> str:
    """The same lines, without comments and whatever else only troubles the engine."""
    section, lines = "", []
    for number, line in enumerate(text.translate(_TYPOGRAPHY).split("\n"), 1):
        line = " ".join(line.partition(";")[0].split())
        word = line.upper()
        if word.startswith("[END"):
            break
        if word.startswith("["):
            section = word.partition("]")[0]
        elif section in ("", *_NOT_NEEDED) or word.startswith(_NAMES_A_FILE.get(section, ())):
            if word.startswith("HYDR") and section == "[OPTIONS" and " USE" in word:
                raise InputError(
                    f"{label}, line {number}, takes its flows from a saved hydraulics file. "
                    "Remove that line, and they are computed."
                )
            line = ""
        if len(line.encode()) > _MAX_LINE or line.count(" ") >= _MAX_ITEMS:
            raise InputError(
                f"{label}, line {number}, is longer than EPANET reads: {_MAX_ITEMS} items and "
                f"{_MAX_LINE} bytes. Split it into several lines."
            )
        if not line.isascii() and (broken := _BROKEN_NUMBER.search(line)):
            raise InputError(
                f"{label}, line {number}, has {broken[0]!r}. Write numbers plainly, such as -1.5."
            )
        lines.append(line)
    if not any(line.upper().startswith(("[JUNC", "[RESERV", "[TANK")) for line in lines):
        raise InputError(
            f"{label} has no [JUNCTIONS] section, so it is no EPANET input file. "
            "In EPANET, choose File > Export > Network."
        )
    return "\n".join(lines) + "\n"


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
