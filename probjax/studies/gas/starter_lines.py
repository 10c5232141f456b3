"""The lines of a first study that follow from the user's files, in the user's units."""

from pathlib import Path
from typing import NamedTuple

from probjax import gas
from probjax.formats.toml import quoted, quoted_path
from probjax.formats.units import Unit
from probjax.gas.atmosphere import air_pressure
from probjax.studies.gas.network import height_of, units_for
from probjax.studies.gas.starter_files import Found, Options
from probjax.studies.reading.measures import Measures
from probjax.studies.results.own_units import amount
from probjax.studies.results.records import Conflict

_AROUND_NOMINAL = """\
[uncertainty]  # Gaussian exit loads around the nominal ones
{spread}
correlation = 0.3  # a guess, for every pair of exits
# For recorded loads, one row a day and one column a node, use these in place of the above:
# history = "loads.csv"
# unit = "Nm3/h"  # unless its header says"""


class Writer(NamedTuple):
    """Numbers as TOML, in the `units` of the user's tables."""

    network: gas.Network
    units: dict[str, Unit]

    def air(self, name: str, kind: str = "pressure") -> float:
        """What the user's pressures leave out there."""
        is_gauge = "bar" in self.units and self.units["bar"].gauge
        return air_pressure(height_of(self.network, kind, name)) if is_gauge else 0.0

    def pressure(self, bar: float, name: str, kind: str = "pressure") -> str:
        unit = self.units.get("bar")
        if unit is None or (unit.factor == 1 and not unit.gauge):
            return f"{bar:.10g}"
        return quoted(f"{(bar - self.air(name, kind)) / unit.factor:.8g} {unit.marked}")

    def conflict(self, conflict: Conflict) -> tuple[str, str]:
        """Its shortfall and its limit, for a sentence."""
        units = units_for(self.network, Measures(shown=self.units))
        limit = units.of(conflict.limit, conflict.unit, conflict.quantity, conflict.name)
        return amount(*units.difference(conflict.shortfall, conflict.unit), 4), amount(*limit, 4)

    def flow(self, kg_s: float) -> str:
        unit = self.units.get("kg/s", Unit("kg/s"))
        return quoted(f"{kg_s / unit.factor:.6g} {unit.symbol}")


def file_keys(found: Found, options: Options, destination: Path) -> str:
    lines = [f"{key} = {quoted_path(file, destination)}" for key, file in found.files.items()]
    if options.gauge is not None:
        lines.append(
            f"gauge = {str(options.gauge).lower()}  # of pressures whose unit does not say"
        )
    elif found.units is not None:
        lines.append("# gauge = true  # of pressures whose unit does not say, if a warning asks")
    if found.units is not None and options.decimal:
        lines.append(f"decimal = {quoted(options.decimal)}")
    elif found.units is not None:
        lines.append('# decimal = ","  # the mark in those tables, if a warning asks for it')
    return "\n".join(lines)


def uncertainty(found: Found, options: Options, destination: Path, has_loads: bool) -> str:
    if (record := found.record) is None:
        return _AROUND_NOMINAL.format(
            spread="relative_std = 0.05  # a guess"
            if has_loads
            else 'std = "0.1 kg/s"  # a guess. There are no loads yet: give them in [gas.load].'
        )
    lines = [
        f"[uncertainty]  # fitted to the {len(record.history.loads):,} rows of the record",
        f"history = {quoted_path(record.path, destination)}",
        'model = "gaussian"  # or "empirical", "lognormal", "truncated"',
    ]
    if record.unit is not None and (record.is_guess or options.unit):
        lines.append(f"unit = {quoted(record.unit.symbol)}" + "  # a guess" * record.is_guess)
    if options.decimal and not record.path.is_dir():
        lines.append(f"decimal = {quoted(options.decimal)}")
    return "\n".join(lines)
