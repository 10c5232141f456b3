"""The units that people write, and how each converts to probjax's own.

A general units library does not serve here: it knows neither gauge pressures nor standard volumes,
and takes Nm³ for the cube of a textile unit.
"""

import re
from typing import NamedTuple

from scipy import constants

from probjax.errors import InputError
from probjax.formats.names import folded
from probjax.gas import Gas


class Unit(NamedTuple):
    """A number in this unit, times `factor` plus `offset`, is in probjax's own.

    `gauge` is None unless a pressure says which it is. An energy flow `needs_calorific_value`.
    """

    symbol: str
    factor: float = 1.0
    offset: float = 0.0
    gauge: bool | None = None
    needs_calorific_value: bool = False

    @property
    def marked(self) -> str:
        """The symbol, with the g or the a of a pressure."""
        return self.symbol + {True: "g", False: "a", None: ""}[self.gauge]


_SCF = constants.foot**3 * 273.15 / ((60 + 459.67) / 1.8)
_LENGTHS = {
    "m|met(er|re)s?": ("m", 1.0),
    "km|kilomet(er|re)s?": ("km", 1e3),
    "cm|centimet(er|re)s?": ("cm", 1e-2),
    "mm|millimet(er|re)s?": ("mm", 1e-3),
    "[μu]m|microns?": ("µm", 1e-6),
    'in|inch(es)?|"|′′|zoll': ("in", constants.inch),
    "ft|foot|feet": ("ft", constants.foot),
    "yd|yards?": ("yd", constants.yard),
    "mi|miles?": ("mi", constants.mile),
    "m(asl|amsl|aod|ünn|nn|nhn|ünhn|üm)": ("m", 1.0),
}
_PRESSURES = {
    "bars?|": ("bar", 1.0),
    "mbar|millibars?": ("mbar", 1e-3),
    "pa": ("Pa", 1e-5),
    "hpa": ("hPa", 1e-3),
    "kpa": ("kPa", 1e-2),
    "mpa": ("MPa", 10.0),
    "psi": ("psi", constants.psi / 1e5),
    "in(ch(es)?)?(wc|h2o)": ("inH₂O", constants.inch * constants.g / 100),
}
_TIMES = {
    "s|sec|seconds?": ("s", 1.0),
    "min|minutes?": ("min", 60.0),
    "h|hrs?|hours?": ("h", 3600.0),
    "d|days?": ("d", 86400.0),
}
# kg, m³ at 0 °C, and MJ.
_MASSES = {"kg": ("kg", 1.0), "t|tonnes?": ("t", 1e3), "lbs?": ("lb", constants.pound)}
_VOLUMES = {
    "m3": ("m³", 1.0),
    "nm3|m3n|ncm": ("Nm³", 1.0),
    "sm3|m3st|stm3|scm": ("Sm³", 273.15 / 288.15),
    "s?cf|s?ft3": ("scf", _SCF),
    "ms?cf": ("Mscf", 1e3 * _SCF),
    "mms?cf": ("MMscf", 1e6 * _SCF),
    "mmscm": ("million Sm³", 1e6 * 273.15 / 288.15),
}
_ENERGIES = {
    "kwh": ("kWh", 3.6),
    "mwh": ("MWh", 3.6e3),
    "gwh": ("GWh", 3.6e6),
    "mj": ("MJ", 1.0),
    "gj": ("GJ", 1e3),
    "btu": ("Btu", constants.Btu / 1e6),
    "th|therms?": ("therm", constants.Btu / 10),
    "mmbtu|dth": ("MMBtu", constants.Btu),
}
_POWERS = {"kw": ("kW", 1e-3), "mw": ("MW", 1.0), "gw": ("GW", 1e3)}
# Each kind of quantity that has nothing but a factor.
_SCALES = (
    _LENGTHS,
    _TIMES,
    _POWERS,
    {"m/s": ("m/s", 1.0), "ft/s|fps": ("ft/s", constants.foot)},
    {"mg/l|ppm": ("mg/L", 1.0), "[μu]g/l|ppb": ("µg/L", 1e-3)},
    {"mg/min": ("mg/min", 1.0), "g/h": ("g/h", 1e3 / 60), "kg/d(ay)?": ("kg/d", 1e6 / 1440)},
    {
        "mj/n?m3": ("MJ/m³", 1.0),
        "kwh/n?m3": ("kWh/m³", 3.6),
        "mj/sm3": ("MJ/Sm³", 288.15 / 273.15),
        "btu/(s?cf|ft3)": ("Btu/scf", constants.Btu / 1e6 / _SCF),
    },
    {"kg/n?m3": ("kg/m³", 1.0)},
    {"kg/kmol|g/mol": ("kg/kmol", 1.0)},
    {"pa[·*]?s": ("Pa·s", 1.0), "mpa[·*]?s|cp": ("mPa·s", 1e-3), "[μu]pa[·*]?s": ("µPa·s", 1e-6)},
    {"bar2/kg/s2": ("bar²/(kg/s)²", 1.0)},
    {"|1": ("", 1.0), "%": ("%", 0.01)},
)
_TEMPERATURES = {
    "k": Unit("K"),
    "(°|deg)?c": Unit("°C", 1.0, 273.15),
    "(°|deg)?f": Unit("°F", 1 / 1.8, 459.67 / 1.8),
}
_CHOICES = {
    "bar": "bar, mbar, Pa, kPa, MPa or psi, with g for gauge or a for absolute: mbarg, bara",
    "kg/s": "kg/s, kg/h, Nm³/h, Sm³/h, Nm³/d, Sm³/d, 1000 Nm³/h, million Sm³/d, MMSCFD, kW or MW",
    "K": "K, °C or °F",
}
_MULTIPLE = re.compile(
    r"(?:(1000|103|thousand|tsd|k(?=[ns]?m3))|(106|1e6|million|mio|m(?=[ns]m3)))"
)
_REFERENCE = re.compile(r"(gauge|gage|g|ü|rel)|(absolute|abs|a)")
_WITH_UNIT = re.compile(
    r"([-+−]?[\d.,][\d.,'’\s]*?(?:[eE][-+]?\d+)?)(\s+1000 ?[^\d\s.,].*|\s*[^\d\s.,'’].*)"
)


def parse_unit(text: str, own: str, gas: Gas | None = None) -> Unit:
    """The unit that `text` names, for a quantity that probjax has in the unit `own`."""
    if (unit := find_unit(text, own, gas)) is not None:
        return unit
    # No near spelling is suggested, since that of mbar is bar.
    choices = _CHOICES.get(own) or ", ".join(filter(None, (s for s, _ in _scale_of(own).values())))
    raise InputError(f"Unknown unit {text!r}. Convert the numbers to one of: {choices}.")


def find_unit(text: str, own: str, gas: Gas | None = None) -> Unit | None:
    symbol = _symbol(text)
    if own == "bar":
        return _pressure(symbol)
    if own == "kg/s":
        return _flow(symbol, gas or Gas())
    if own == "K":
        return next((u for key, u in _TEMPERATURES.items() if re.fullmatch(key, symbol)), None)
    scale = _scale_of(own)
    found, base = _look_up(symbol, scale), _look_up(_symbol(own), scale)
    return Unit(found[0], found[1] / base[1]) if found and base else None


def split_unit(text: str) -> tuple[str, str] | None:
    """The number and the unit of "22 mbar"."""
    match = _WITH_UNIT.fullmatch(text.strip()) if len(text) < 100 else None
    return None if match is None else (match[1].strip(), match[2].strip())


def _symbol(text: str) -> str:
    text = re.sub(r"(?<![a-z])per(?![a-z])", "/", folded(text))
    text = re.sub(r"[\s_^()\[\].,-]|\*\*", "", text)
    return text.replace("mcube", "m3").replace("mper", "m/").replace("3per", "3/")


def _look_up(symbol: str, scale: dict[str, tuple[str, float]]) -> tuple[str, float] | None:
    return next((unit for key, unit in scale.items() if re.fullmatch(key, symbol)), None)


def _scale_of(own: str) -> dict[str, tuple[str, float]]:
    fitting = (scale for scale in _SCALES if _look_up(_symbol(own), scale))
    return next(fitting, {re.escape(_symbol(own)): (own, 1.0)})


def _pressure(symbol: str) -> Unit | None:
    for cut in range(len(symbol), -1, -1):
        found, reference = _look_up(symbol[:cut], _PRESSURES), _REFERENCE.fullmatch(symbol[cut:])
        if found and (reference or cut == len(symbol)) and (cut or len(symbol) > 1):
            return Unit(*found, gauge=reference and bool(reference[1]))
    return None


def _flow(symbol: str, gas: Gas) -> Unit | None:
    if power := _look_up(symbol, _POWERS):
        return _of_energy(*power, gas)
    symbol = re.sub(r"(?<=cf|cm)([hd])$", r"/\1", symbol.replace("kgper", "kg/"))
    amount, _, per = re.sub(r"(?<=cf)m$", "/min", symbol).partition("/")
    if (time := _look_up(per, _TIMES)) is None:
        return None
    prefix, times = "", 1 / time[1]
    if multiple := _MULTIPLE.match(amount):
        prefix, times = ("1000 ", 1e3 * times) if multiple[1] else ("million ", 1e6 * times)
        amount = amount[multiple.end() :]
    for scale, density in ((_MASSES, 1.0), (_VOLUMES, gas.norm_density)):
        if found := _look_up(amount, scale):
            return Unit(f"{prefix}{found[0]}/{time[0]}", times * found[1] * density)
    if found := _look_up(amount, _ENERGIES):
        return _of_energy(f"{prefix}{found[0]}/{time[0]}", times * found[1], gas)
    return None


def _of_energy(symbol: str, megawatts: float, gas: Gas) -> Unit:
    if not gas.calorific_value:
        raise InputError(
            f"A flow in {symbol} needs the gas's calorific value. Give calorific_value in a "
            "study's [gas.properties], or to Gas()."
        )
    factor = megawatts / gas.calorific_value * gas.norm_density
    return Unit(symbol, factor, needs_calorific_value=True)
