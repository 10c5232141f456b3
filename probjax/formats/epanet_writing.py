"""Writing boosters into a copy of an EPANET file, and leaving the rest of it as it is."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from probjax.errors import InputError
from probjax.formats.epanet import EpanetFile
from probjax.formats.epanet_engine import MAX_ITEMS
from probjax.formats.epanet_flows import duration
from probjax.formats.epanet_library import Analysis
from probjax.formats.text import FilePath, read_text
from probjax.formats.writing import write_bytes
from probjax.water.elements import SOURCE_KINDS, Source

_SOURCE_WORDS: dict[str, str] = dict(
    zip(SOURCE_KINDS, ("CONCEN", "MASS", "SETPOINT", "FLOWPACED"), strict=True)
)
_FACTORS_A_LINE = 6
# At a reservoir, EPANET takes a strength of 0 to mean "as before".
_NEXT_TO_NOTHING = 1e-12


def write_epanet(
    original: FilePath,
    path: FilePath,
    boosters: Iterable[Source],
    *,
    hours: float | None = None,
    bulk_decay: float | None = None,
    wall_decay: float | None = None,
    source: float | None = None,
    initial: float | None = None,
    encoding: str | None = None,
) -> None:
    """Copy the file `original` to `path`, with flow-paced `boosters` added to its sources.

    The keywords are those of `read_epanet`, and are written too. A line that no longer holds
    becomes a comment. A booster's pattern may need a shorter pattern step than the file has;
    then the file's patterns repeat their factors.
    """
    with warnings.catch_warnings(action="ignore"):
        file, text = EpanetFile(original, encoding), _Text(original, encoding)
    file.override(bulk_decay=bulk_decay, wall_decay=wall_decay, source=source, initial=initial)
    if hours is not None:
        text.set("TIMES", ["DURA"], f"Duration {_clock(duration(hours))}")
    if is_converted := file.analysis != Analysis.CHEMICAL:
        text.set("OPTIONS", ["QUAL"], "Quality Chemical mg/L")
        text.drop("SOURCES", lambda _: True)
    if is_converted or source is not None or initial is not None:
        text.drop("QUALITY", lambda _: True)
        for node in file.nodes:
            if node.initial:
                text.add("QUALITY", f"{_id(node.name)} {node.initial / file.milligrams:.10g}")
    if source is not None:
        reservoirs = {node.name for node in file.nodes if node.kind == "reservoir"}
        text.drop("SOURCES", lambda items: items[0].strip('"') in reservoirs)
    if bulk_decay is not None:
        text.set("REACTIONS", ["ORDER", "BULK"], "Order Bulk 1")
        text.set("REACTIONS", ["ORDER", "TANK"], "Order Tank 1")
        text.set("REACTIONS", ["GLOB", "BULK"], f"Global Bulk {-bulk_decay:.10g}")
        text.drop("REACTIONS", lambda items: items[0].upper().startswith(("BULK", "TANK", "LIMIT")))
    if wall_decay is not None:
        text.set("REACTIONS", ["ORDER", "WALL"], "Order Wall 1")
        rate = -wall_decay / file.units.length
        text.set("REACTIONS", ["GLOB", "WALL"], f"Global Wall {rate:.10g}")
        text.drop("REACTIONS", lambda items: items[0].upper().startswith(("WALL", "ROUG")))
    _add_boosters(text, file, [each for each in boosters if each.strength and any(each.pattern)])
    write_bytes(path, text.encoded())


def _add_boosters(text: "_Text", file: EpanetFile, boosters: Sequence[Source]) -> None:
    steps = (round(3600 * each.pattern_step) for each in boosters if len(each.pattern) > 1)
    step = math.gcd(file.pattern_step, *steps)
    if step != file.pattern_step:
        _shorten_pattern_step(text, file, step)
    if file.pattern_start % step and any(len(each.pattern) > 1 for each in boosters):
        warnings.warn(
            f"The PATTERN START of {file.text.label} falls inside a pattern step, so EPANET may "
            "change the doses at other times than they are meant for. Make it a whole step.",
            stacklevel=3,
        )
    taken = {items[0] for items in text.items("PATTERNS")}
    names = (name for number in range(1, 10**6) if (name := f"dose-{number}") not in taken)
    for node in dict.fromkeys(each.node for each in boosters):
        kind, parts = _at_node(file, node, [each for each in boosters if each.node == node])
        doses = _summed(parts, step, file.pattern_start) / file.milligrams
        if kind == "concentration":
            doses = np.maximum(doses, _NEXT_TO_NOTHING)
        text.drop("SOURCES", lambda items, node=node: items[0].strip('"') == node)
        line = f"{_id(node)} {_SOURCE_WORDS[kind]}"
        if np.ptp(doses) == 0:
            text.add("SOURCES", f"{line} {doses[0]:.10g}")
        else:
            text.add("SOURCES", f"{line} 1 {(name := next(names))}")
            _add_pattern(text, name, [f"{dose:.8g}" for dose in doses])


def _at_node(file: EpanetFile, name: str, boosters: list[Source]) -> tuple[str, list[Source]]:
    """EPANET has one source to a node: its kind, and what adds up to it."""
    node = next(each for each in file.nodes if each.name == name)
    own = [each for each in file.sources if each.node == name]
    if node.kind == "reservoir" and not any(each.kind == "mass" for each in own):
        if own and own[0].kind == "setpoint":
            pattern = np.maximum(own[0].pattern, node.initial / own[0].strength)
            own = [replace(own[0], pattern=tuple(pattern))]
        return "concentration", [*(own or [Source(name, strength=node.initial)]), *boosters]
    if any(each.kind != "flow_paced" for each in [*own, *boosters]):
        raise InputError(
            f"EPANET allows one source at a node, and at {name!r} a booster would join a "
            f"{(own or boosters)[0].kind} source. Move the booster to the next node."
        )
    return "flow_paced", [*own, *boosters]


def _summed(sources: Sequence[Source], step: int, start: int) -> np.ndarray:
    """Their strength in each step of a pattern that has run for `start` seconds at hour 0."""
    varying = [each for each in sources if len(each.pattern) > 1]
    period = math.lcm(step, *(round(3600 * e.pattern_step) * len(e.pattern) for e in varying))
    hours = ((np.arange(period // step) - start // step) * step + 0.5) / 3600
    total = np.zeros(hours.size)
    for each in sources:
        place = np.floor((hours + each.pattern_start) / each.pattern_step).astype(int)
        total += each.strength * np.take(each.pattern, place, mode="wrap")
    return total


def _shorten_pattern_step(text: "_Text", file: EpanetFile, step: int) -> None:
    patterns: dict[str, list[str]] = {}
    for name, *factors in text.items("PATTERNS"):
        patterns.setdefault(name, []).extend(factors[: MAX_ITEMS - 1])
    text.drop("PATTERNS", lambda _: True)
    for name, factors in patterns.items():
        _add_pattern(text, name, np.repeat(factors, file.pattern_step // step).tolist())
    text.set("TIMES", ["PATT", "TIME"], f"Pattern Timestep {_clock(step)}")
    if step % file.hydraulic_step:
        warnings.warn(
            f"The doses change every {step} s, so EPANET will also compute flows at those times, "
            f"and they may differ a little from those of {file.text.label}. To rule that out, "
            "give it a HYDRAULIC TIMESTEP that divides this one.",
            stacklevel=4,
        )


def _add_pattern(text: "_Text", name: str, factors: Sequence[str]) -> None:
    for first in range(0, len(factors), _FACTORS_A_LINE):
        text.add("PATTERNS", " ".join([name, *factors[first : first + _FACTORS_A_LINE]]))


def _clock(seconds: int) -> str:
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _id(name: str) -> str:
    return f'"{name}"' if " " in name else name


class _Text:
    """The lines of an input file by section, which go back into its code page and line ends."""

    def __init__(self, path: FilePath, encoding: str | None) -> None:
        text, data = read_text(path, encoding), Path(path).read_bytes()
        self._line_end = "\r\n" if b"\r\n" in data else "\n"
        # EPANET itself reads neither UTF-16 nor a byte-order mark.
        is_unicode = (
            b"\x00" in data[:400].rstrip(b"\x00") or data.decode(errors="ignore").encode() == data
        )
        self._encoding = "utf-8" if is_unicode else encoding or "cp1252"
        self._sections: list[tuple[str, list[str]]] = [("", [])]
        for line in text.removesuffix("\n").split("\n"):
            if line.lstrip().startswith("[") and self._sections[-1][0] != "END":
                self._sections.append((line.lstrip()[1:].upper().partition("]")[0], []))
            self._sections[-1][1].append(line)

    def _bodies(self, section: str) -> list[list[str]]:
        return [lines for name, lines in self._sections if name.startswith(section[:4])]

    def items(self, section: str) -> list[list[str]]:
        found = (_items(line) for lines in self._bodies(section) for line in lines[1:])
        return [items for items in found if items]

    def drop(self, section: str, chosen: Callable[[list[str]], bool]) -> None:
        for lines in self._bodies(section):
            lines[1:] = [f";{x}" if _items(x) and chosen(_items(x)) else x for x in lines[1:]]

    def add(self, section: str, line: str) -> None:
        """A node must come before its source, so a section that is too early gets a twin."""
        names = [name[:4] for name, _ in self._sections]
        defined = max(at for at, name in enumerate(names) if name in ("JUNC", "RESE", "TANK"))
        if section[:4] not in names[defined:]:
            self._sections.insert(
                len(names) - (names[-1] == "END"), (section, [f"[{section}]", ""])
            )
        lines = self._bodies(section)[-1]
        lines.insert(max(at for at, each in enumerate(lines) if each.strip()) + 1, f" {line}")

    def set(self, section: str, words: Sequence[str], line: str) -> None:
        """In place of the lines whose first items begin with `words`, unless they say the same."""

        def begins(items: list[str]) -> bool:
            return all(item.upper().startswith(w) for item, w in zip(items, words, strict=False))

        given = [" ".join(items).upper() for items in self.items(section) if begins(items)]
        if given != [line.upper()]:
            self.drop(section, begins)
            self.add(section, line)

    def encoded(self) -> bytes:
        lines = [line for _, body in self._sections for line in body]
        return self._line_end.join([*lines, ""]).encode(self._encoding, "backslashreplace")


def _items(line: str) -> list[str]:
    return line.partition(";")[0].split()
