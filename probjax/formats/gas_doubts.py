"""Numbers that are absurd in the unit in which they were read, which is then likely to be wrong."""

import math
import warnings

from probjax.errors import InputError
from probjax.formats.columns import Records
from probjax.gas import Network

# m. Real pipes lie well inside the outer figures; old or odd ones may pass the inner ones.
_WIDEST, _WIDE, _NARROW = 5.0, 1.7, 0.004
_ROUGHEST, _ROUGH = 0.01, 0.001
_LONGEST, _HIGHEST = 2e6, 5500.0
# A length of 300 km, taken for metres, is this many diameters of the widest main.
_FEWEST_DIAMETERS = 300
_HIGHEST_BAR = 300.0
# m/s in the widest pipe. Grids are built for 2 to 20.
_FASTEST, _SLOWEST = 100.0, 0.2
_SYMBOLS = {"metres": "m", "millimetres": "mm", "kilometres": "km", "inches": "in"}


def check_sizes(arcs: Records) -> None:
    """Before the arcs are built, since they know only metres."""

    def doubt(column: str, row: int, finding: str, likely: str, refuse: bool = False) -> None:
        unit = arcs.unit(row, column)
        read = f"is in {unit.symbol}" if unit else "has no unit, so it is in metres"
        message = (
            f"{arcs.place(column)}, {arcs.table.places[row]}: the {column} {read}, and "
            f"{arcs.rows[row][column]:g} m is {finding}. If it is in {likely}, say so: "
            f"'{column} ({_SYMBOLS[likely]})'."
        )
        if refuse:
            raise InputError(message)
        warnings.warn(message + ("" if unit else f" If not, write '{column} (m)'."), stacklevel=2)

    def largest(column: str) -> tuple[int, float, bool]:
        row = max(range(len(arcs.rows)), key=lambda row: arcs.rows[row].get(column, 0))
        return row, arcs.rows[row].get(column, 0), arcs.unit(row, column) is None

    for column in ("outer_diameter", "wall_thickness"):
        row, size, is_bare = largest(column)
        if is_bare and size > (_WIDE if column == "outer_diameter" else 0.1):
            doubt(column, row, "more than any gas pipe has", "millimetres", refuse=True)
    row, diameter, is_bare = largest("diameter")
    if diameter > (_WIDE if is_bare else _WIDEST):
        likely = "millimetres" if diameter > 48 or not is_bare else "inches"
        doubt("diameter", row, "wider than any gas pipe", likely, diameter > _WIDEST)
    elif 0 < diameter < _NARROW:
        doubt("diameter", row, "narrower than any gas pipe", "metres")
    row, roughness, is_bare = largest("roughness")
    if roughness > _ROUGHEST or (is_bare and roughness > _ROUGH):
        refuse = is_bare and roughness > _ROUGHEST
        doubt("roughness", row, "far rougher than steel or plastic", "millimetres", refuse)
    row, length, is_bare = largest("length")
    if length > _LONGEST:
        doubt("length", row, "longer than any pipe", "metres")
    elif is_bare and 0 < length < min(_FEWEST_DIAMETERS * diameter, 300):
        doubt("length", row, "very short for the longest pipe", "kilometres")


def check_nodes(nodes: Records, loads: Records, network: Network) -> None:
    """Where a height, a pressure or a load has no unit."""

    def is_bare(records: Records, column: str) -> bool:
        given = [row for row, fields in enumerate(records.rows) if column in fields]
        return bool(given) and records.unit(given[0], column) is None

    def doubt(records: Records, column: str, own: str, finding: str, likely: str) -> None:
        warnings.warn(
            f"{records.place(column)} has no unit, so it is in {own}, and {finding}. Give its "
            f"unit: '{column} ({likely})', say, or else '{column} ({own})'.",
            stacklevel=2,
        )

    height = max(node.height for node in network.nodes)
    if height > _HIGHEST and is_bare(nodes, "height"):
        doubt(nodes, "height", "m", f"{height:g} m is above any town", "ft")
    for column in ("pressure", "pressure_min", "pressure_max"):
        bar = max(fields.get(column, 0) for fields in nodes.rows)
        if bar > _HIGHEST_BAR and is_bare(nodes, column) and column != "pressure_max":
            doubt(nodes, column, "bara", f"{bar:g} bar is more than any grid has", "kPag")
        elif is_bare(nodes, column) and (other := _other_pressure_unit(nodes)):
            doubt(nodes, column, "bara", f"another pressure is in {other}", other)
    widest = max(arc.diameter or 0 for arc in network.arcs)
    bar = max(network.operation.pressure.values(), default=0)
    loads_kg_s = network.load.clip(min=0)
    if not (0 < widest <= _WIDE and bar and loads_kg_s.any()):
        return
    gas = network.gas
    carried = 1e5 * bar / (gas.specific_constant * gas.temperature) * math.pi * widest**2 / 4
    if (speed := loads_kg_s.max() / carried) > _FASTEST and is_bare(loads, "load"):
        finding = f"the gas would move at {speed:,.0f} m/s in the widest pipe"
        doubt(loads, "load", "kg/s", finding, "m3/h")
    elif (speed := loads_kg_s.sum() / carried) < _SLOWEST and is_bare(nodes, "pressure"):
        finding = f"at {bar:g} bar the gas would hardly move ({speed:.1g} m/s)"
        doubt(nodes, "pressure", "bara", finding, "mbarg")


def _other_pressure_unit(nodes: Records) -> str | None:
    units = (unit for column, unit in nodes.units.items() if column.startswith("pressure"))
    return next((unit.symbol for unit in units if unit.factor != 1), None)
