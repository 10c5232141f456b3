"""GasLib's compressor stations (.cs)."""

import math
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from probjax.errors import InputError, unknown
from probjax.formats.gaslib_values import (
    POWER,
    PURE,
    TEMPERATURE,
    Units,
    attribute,
    convert,
    flag,
    only,
    quantity,
    reading,
)
from probjax.formats.xml import read_xml
from probjax.gas.compressors import Drive, Piston, Station, Turbo
from probjax.gas.compressors.machines import Machine
from probjax.gas.compressors.stations import Stages

_DRIVES = ("gasTurbine", "gasDrivenMotor", "electricMotor", "steamTurbine")
_MACHINES = ("turboCompressor", "pistonCompressor")
_VOLUME: Units = {"m_cube": (1, 0), "cm_cube": (1e-6, 0), "mm_cube": (1e-9, 0)}


def read_gaslib_stations(
    cs: str | PathLike[str], scn: str | PathLike[str] | None = None
) -> dict[str, Station]:
    """Read the machines, drives and configurations of each station, by the name of its arc.

    The air is at 15 °C, unless the nomination `scn` gives an ambient temperature.
    """
    ambient = {} if scn is None else _ambient_temperatures(scn)
    root = read_xml(Path(cs))
    usual = ambient.get(None, Station.ambient_temperature)

    def station(element: Element) -> Station:
        with reading(element):
            return Station(_configurations(element), ambient.get(element.get("id"), usual))

    with reading(cs):
        if root.tag != "compressorStations":
            raise InputError("There are no <compressorStations>. Give a GasLib .cs file.")
        return _by_name(root.findall("compressorStation"), "id", station)


def _ambient_temperatures(scn: str | PathLike[str]) -> dict[str | None, float]:
    """By station, and for all the others under None."""
    root = read_xml(Path(scn))
    with reading(scn):
        return {
            None if parent.tag == "scenario" else parent.get("id"): convert(child, TEMPERATURE)
            for parent in (*root.iter("scenario"), *root.iter("compressorStation"))
            for child in parent.findall("ambientTemperature")
        }


def _by_name(elements: list[Element], key: str, read: Callable[[Element], Any]) -> dict[str, Any]:
    found = {}
    for element in elements:
        name = attribute(element, key)
        if name in found:
            raise InputError(f"Two <{element.tag}> are named {name!r}. Give each its own name.")
        found[name] = read(element)
    return found


def _configurations(station: Element) -> dict[str, Stages]:
    drives = _by_name(station.findall("drives/*"), "id", _drive)
    machines = _by_name(station.findall("compressors/*"), "id", lambda e: _machine(e, drives))

    def machine(element: Element) -> Machine:
        if (name := attribute(element, "id")) not in machines:
            raise unknown("compressor in a configuration:", name, machines)
        return machines[name]

    def stages(element: Element) -> Stages:
        ordered = sorted(element.findall("stage"), key=_stage_number)
        return tuple(tuple(map(machine, stage.findall("compressor"))) for stage in ordered)

    stated = _by_name(station.findall("configurations/configuration"), "confId", stages)
    return stated or {name: ((each,),) for name, each in machines.items()}


def _stage_number(stage: Element) -> int:
    if not (text := attribute(stage, "stageNr")).isdecimal():
        raise InputError(f"A <stage> has the number {text!r}. Count them 1, 2, ...")
    return int(text)


def _coefficients(element: Element, name: str, count: int) -> tuple[float, ...]:
    return tuple(quantity(element, f"{name}_coeff_{k + 1}", PURE) for k in range(count))


def _drive(element: Element) -> Drive:
    if element.tag not in _DRIVES:
        raise unknown("kind of drive", element.tag, _DRIVES)
    fuel = _coefficients(element, "energy_rate_fun", 3)
    if element.tag == "steamTurbine":
        least, most = (quantity(element, tag, POWER) for tag in ("powerMin", "powerMax"))
        return Drive(fuel, (most, *[0.0] * 8), least, inverted=not flag(element, "explicit", True))
    feels_the_air = element.tag == "gasTurbine" or element.find("power_fun_coeff_4") is not None
    power = _coefficients(element, "power_fun", 9 if feels_the_air else 3)
    return Drive(fuel, (*power, *[0.0] * 6)[:9])


def _machine(element: Element, drives: dict[str, Drive]) -> Machine:
    if element.tag not in _MACHINES:
        raise unknown("kind of compressor", element.tag, _MACHINES)
    name, drive = attribute(element, "id"), attribute(element, "drive")
    if drive not in drives:
        raise unknown(f"drive of {name!r}:", drive, drives)
    slowest, fastest = (quantity(element, k, only("per_min")) for k in ("speedMin", "speedMax"))
    if element.tag == "pistonCompressor":
        return Piston(
            name,
            drives[drive],
            slowest,
            fastest,
            volume=quantity(element, "operatingVolume", _VOLUME),
            efficiency=quantity(element, "adiabaticEfficiency", PURE),
            # Zero stands for "not given".
            ratio_max=quantity(element, "maximalCompressionRatio", PURE, 0.0) or math.inf,
            torque_max=quantity(element, "maximalTorque", only("kNm"), 0.0) or math.inf,
        )
    for line in ("surgeline", "chokeline"):
        if (mode := element.get(f"{line}Mode", line)) != line:
            warnings.warn(
                f'Compressor {name!r} is held to its {line}; {line}Mode="{mode}" is not used.',
                stacklevel=2,
            )
    return Turbo(
        name,
        drives[drive],
        slowest,
        fastest,
        head_map=_coefficients(element, "n_isoline", 9),
        efficiency_map=_coefficients(element, "eta_ad_isoline", 9),
        surge_line=_coefficients(element, "surgeline", 3),
        choke_line=_coefficients(element, "chokeline", 3),
    )
