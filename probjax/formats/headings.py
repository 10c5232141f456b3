"""The words with which people head the columns of nodes and pipes."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from probjax.formats.names import folded
from probjax.formats.units import find_unit

TEXT = "text"
# A coordinate only has to agree with the other one, so any unit will do.
ANY = "any"


class Meaning(NamedTuple):
    """A column: probjax's unit for it, and its other names, the likeliest first."""

    unit: str
    phrases: str = ""


_PRESSURE_LIMITS = {
    "pressure_min": Meaning("bar", "required pressure|pmin|mindestdruck|contract pressure"),
    "pressure_max": Meaning("bar", "pmax|maop|mop|höchstdruck|design pressure|pressure rating"),
}
_FLOW_LIMITS = {
    "flow_min": Meaning("kg/s", "qmin|min supply"),
    "flow_max": Meaning("kg/s", "qmax|max supply|capacity|flow capacity|supply capacity"),
}
NODES = {
    "name": Meaning(TEXT, "id|node|junction|knoten|number|no|nr|code|label|point|bezeichnung"),
    "kind": Meaning(TEXT, "type|typ|art"),
    "load": Meaning(
        "kg/s",
        "demand|consumption|offtake|off take|withdrawal|flow|q|base demand|nominal load|"
        "nominal demand|peak demand|peak load|design load|design demand|verbrauch|abnahme|last",
    ),
    "injection": Meaning("kg/s", "supply|feed in|inflow|einspeisung"),
    "pressure": Meaning(
        "bar",
        "fixed pressure|set pressure|supply pressure|source pressure|entry pressure|"
        "inlet pressure|feed pressure|pressure setpoint|pressure set point|p|druck",
    ),
    **_PRESSURE_LIMITS,
    **_FLOW_LIMITS,
    "height": Meaning("m", "elevation|elev|altitude|ground level|ground elevation|z|höhe|hoehe"),
    "x": Meaning(ANY, "easting|east|longitude|lon|long|rechtswert"),
    "y": Meaning(ANY, "northing|north|latitude|lat|hochwert"),
}
ARCS = {
    "name": Meaning(TEXT, "id|pipe|arc|link|line|leitung|number|no|nr|code|label|bezeichnung"),
    "from": Meaning(TEXT, "start|node 1|node1|node a|source|upstream|begin|origin|von|anfang"),
    "to": Meaning(TEXT, "end|node 2|node2|node b|target|downstream|stop|destination|nach|ende"),
    "kind": Meaning(TEXT, "type|typ|art"),
    "closed": Meaning(TEXT),
    "status": Meaning(TEXT, "state"),
    "length": Meaning("m", "len|l|länge|laenge"),
    "diameter": Meaning(
        "m",
        "inner diameter|internal diameter|inside diameter|innendurchmesser|bore|di|dia|diam|d|"
        "durchmesser",
    ),
    "outer_diameter": Meaning("m", "outside diameter|external diameter|od|außendurchmesser"),
    "nominal_diameter": Meaning("m", "dn|nominal size|size|nennweite"),
    "wall_thickness": Meaning("m", "wall|thickness|wanddicke|wandstärke"),
    "sdr": Meaning(""),
    "roughness": Meaning("m", "k|ks|wall roughness|absolute roughness|rauheit|rauhigkeit"),
    "resistance": Meaning("bar²/(kg/s)²"),
    "ratio": Meaning("", "pressure ratio|compression ratio"),
    "drag": Meaning("", "drag factor|loss coefficient|minor loss|zeta"),
    "outlet_pressure": Meaning("bar", "set pressure|pressure setpoint|pressure set point"),
    "pressure_loss": Meaning("bar"),
    "flow": Meaning("kg/s", "set flow|flow setpoint|flow set point"),
    "pressure_max": _PRESSURE_LIMITS["pressure_max"],
    "inlet_pressure_min": Meaning("bar", "min suction pressure"),
    "outlet_pressure_max": Meaning("bar", "max discharge pressure"),
    "velocity_max": Meaning("m/s", "vmax|max speed|velocity limit|speed limit"),
    **_FLOW_LIMITS,
}

_SAME = {
    **dict.fromkeys(("minimum", "minimal", "lower", "lowest", "least"), "min"),
    **dict.fromkeys(("maximum", "maximal", "upper", "highest"), "max"),
    **dict.fromkeys(("p", "press", "druck"), "pressure"),
    "q": "flow",
    "v": "velocity",
}
_FILLERS = {"node", "junction", "pipe", "gas", "of", "rate", "coordinate", "coord", "knoten"}
# Beside "min" or "max" these add nothing.
_LIMIT_FILLERS = {"allowed", "allowable", "permitted", "permissible", "required", "limit", "bound"}
_LIMIT_FILLERS |= {"operating", "delivery", "service", "contract", "design"}
_REFERENCES = {"gauge", "gage", "absolute", "abs"}


class Heading(NamedTuple):
    """The `column` that a heading names, and the text of its `unit`. A lower `rank` fits better."""

    column: str
    unit: str
    rank: int


class Vocabulary:
    """Finds the column of `length`, `Length (km)`, `length_km` or `Pipe length in km`."""

    def __init__(self, meanings: Mapping[str, Meaning]) -> None:
        self.units = {column: meaning.unit for column, meaning in meanings.items()}
        self._phrases: dict[frozenset[str], tuple[str, int]] = {}
        for column, meaning in meanings.items():
            for rank, phrase in enumerate(filter(None, [column, *meaning.phrases.split("|")])):
                self._phrases.setdefault(frozenset(words(phrase)), (column, rank))
        self.read = lru_cache(1024)(self._read)

    def __contains__(self, heading: str) -> bool:
        return self.read(heading) is not None

    def spellings(self) -> dict[str, str]:
        """The column for each phrase, whose words are in alphabetical order."""
        return {" ".join(sorted(phrase)): found[0] for phrase, found in self._phrases.items()}

    def _read(self, heading: str, with_any_unit: bool = False) -> Heading | None:
        if heading.lstrip().startswith("#") and heading.strip("# "):
            return None
        every, outside = words(heading), len(words(re.split(r"[(\[（]", heading)[0]))
        is_pressure = any("druck" in w or w in ("pressure", "maop", "mop") for w in every)
        reference = [word for word in every if word in _REFERENCES and is_pressure]
        # These may stand anywhere, even behind the unit. In m³/min, it is a minute.
        sides = [
            at
            for at, word in enumerate(every)
            if word in ("min", "max") and every[at - 1 : at] not in (["/"], ["per"])
        ]
        kept = [at for at, word in enumerate(every) if at not in sides and word not in reference]
        for cut in range(len(kept), 0, -1):
            found = self._column({every[at] for at in (*sides, *kept[:cut])})
            if found is None:
                continue
            rest = [every[at] for at in kept[cut:]]
            rest = rest[1:] if rest[1:] and rest[0] in ("in", "/") and rest[1] != "wc" else rest
            column, unit = found[0], " ".join(rest + reference)
            if column == "name" and "id" in every and rest and "diameter" in self.units:
                column = "diameter" if find_unit(unit, "m") else column
            is_bracketed = bool(rest) and kept[cut] >= outside
            own = self.units[column]
            if own == TEXT and (is_bracketed or not rest):
                return Heading(column, "", found[1])
            if own != TEXT and (
                not rest or is_bracketed or with_any_unit or find_unit(unit, own.replace(ANY, "m"))
            ):
                return Heading(column, unit, found[1])
        return None

    def _column(self, given: set[str]) -> tuple[str, int] | None:
        plain = given - _FILLERS - (_LIMIT_FILLERS if given & {"min", "max"} else set())
        ends = plain - {"id", "name", "no", "nr", "number"}
        if found := self._phrases.get(frozenset(given)):
            return found
        found = self._phrases.get(frozenset(plain))
        if found is None and (found := self._phrases.get(frozenset(ends))):
            found = found if found[0] in ("from", "to") else None
        return found and (found[0], found[1] + len(self._phrases))


def words(heading: str) -> list[str]:
    text = folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:100]))
    found = re.findall(r"/|[^\s_\-()\[\],.:;*/]+", text)
    return [_SAME.get(word) or word for word in found]


NODE_WORDS, ARC_WORDS = Vocabulary(NODES), Vocabulary(ARCS)
