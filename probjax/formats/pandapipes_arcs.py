"""The branches of a pandapipes network as arcs, with the laws that pandapipes gives them."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import numpy as np

from probjax.errors import InputError
from probjax.formats.pandapipes_data import Table, pump_curve, read_table
from probjax.gas import Arc, Node, air_pressure

BRANCH_TABLES = (
    "pipe",
    "valve",
    "compressor",
    "press_control",
    "flow_control",
    "pump",
    "heat_exchanger",
)
_CONTROL_DIAMETER = 0.1  # m. pandapipes gives it to every pressure control.


@dataclass
class Branch:
    table: str
    row: dict[str, Any]
    start: Any  # A junction's index.
    end: Any
    is_open: bool
    valve_drag: float = 0.0  # Of the valves at a pipe's ends, referred to the pipe's diameter.
    valve_at_start: bool = False

    @property
    def controls(self) -> bool:
        is_control = self.table.endswith("_control")
        return is_control and self.is_open and self.row.get("control_active", True)


def read_branches(net: Mapping[str, Any], junctions: Table) -> dict[tuple[str, Any], Branch]:
    """By table and index. A valve at the end of a pipe becomes part of it."""
    branches, on_pipes = {}, defaultdict(list)
    for table in BRANCH_TABLES:
        for index, row in read_table(net, table).items():
            if row.get("et") == "pi":
                on_pipes[row["element"], row["junction"]].append(row)
                continue
            keys = ("junction", "element") if "et" in row else ("from_junction", "to_junction")
            start, end = (row[key] for key in keys)
            for missing in {start, end} - junctions.keys():
                raise KeyError(f"junction {missing}")
            is_open = row.get("in_service", True) and row.get("opened", True)
            branches[table, index] = Branch(table, row, start, end, is_open)
    for (index, junction), valves in on_pipes.items():
        pipe, opened = branches["pipe", index], [row for row in valves if row["opened"]]
        pipe.is_open &= bool(opened)
        pipe.valve_at_start |= junction == pipe.start
        if opened and all(row.get("loss_coefficient") for row in opened):
            # Valves at one end lie side by side.
            width = sum(_diameter(row) ** 2 / math.sqrt(row["loss_coefficient"]) for row in opened)
            pipe.valve_drag += _diameter(pipe.row) ** 4 / width**2
    return branches


@dataclass
class Arcs:
    """Collects arcs with their settings. `warmth` has the kelvin that external grids impose."""

    net: Mapping[str, Any]
    junctions: Table
    nodes: dict[Any, Node]
    warmth: dict[Any, float]
    temperature: float
    arcs: list[Arc] = field(default_factory=list)
    closed: list[str] = field(default_factory=list)
    raised: list[str] = field(default_factory=list)  # Compressors whose ends differ in height.
    ratio: dict[str, float] = field(default_factory=dict)
    outlet_pressure: dict[str, float] = field(default_factory=dict)
    flow: dict[str, float] = field(default_factory=dict)

    def add(self, name: str, branch: Branch) -> None:
        start, end = self.nodes[branch.start], self.nodes[branch.end]
        details = self._details(name, branch)
        if details["kind"] != "pipe" and start.height != end.height and not branch.controls:
            # pandapipes counts the weight of the gas in every branch, and we only in a pipe.
            if details["kind"] == "valve":
                details |= {"kind": "pipe", "resistance": 0.0}
            elif branch.is_open:
                height = start.height
                if details["kind"] == "pump":  # Halfway up, the gas has pandapipes' mean density.
                    height = (start.height + end.height) / 2
                    inlet = self.nodes[f"{name} inlet"] = Node(f"{name} inlet", height=height)
                    self.arcs.append(Arc(f"{name} feed", start.name, inlet.name, resistance=0.0))
                    start = inlet
                outlet = self.nodes[name] = Node(f"{name} outlet", height=height)
                self.arcs.append(Arc(f"{name} riser", outlet.name, end.name, resistance=0.0))
                end = outlet
                self.raised += [name] if details["kind"] == "compressor" else []
        self.arcs.append(Arc(name, start.name, end.name, **details))
        self.closed += [] if branch.is_open else [name]

    def _details(self, name: str, branch: Branch) -> dict[str, Any]:
        row, table = branch.row, branch.table
        drag = row.get("loss_coefficient", 0.0)
        if table == "pipe":
            # pandapipes charges the loss coefficient once in each section.
            drag = drag * row.get("sections", 1) + branch.valve_drag
            return self._pipe(
                branch, row["length_km"] * 1e3, _diameter(row), row["k_mm"] / 1e3, drag
            )
        if table == "compressor":
            self.ratio |= {name: row["pressure_ratio"]} if branch.is_open else {}
            return {"kind": "compressor", "reverse_bypass": True}
        if table == "pump":
            swelling = self._inlet_temperature(branch) / self.temperature
            curve = pump_curve(self.net, row["std_type"])
            return {"kind": "pump", "lift": [x * swelling**power for power, x in enumerate(curve)]}
        if branch.controls and table == "flow_control":
            self.flow[name] = row["controlled_mdot_kg_per_s"]
        elif branch.controls:
            if row["controlled_junction"] != branch.end:
                raise InputError(
                    f"{name!r} controls a distant junction. Let it control its outlet."
                )
            air = air_pressure(self.nodes[branch.end].height)
            self.outlet_pressure[name] = row["controlled_p_bar"] + air
        elif drag and table != "flow_control" and (branch.is_open or table != "press_control"):
            diameter = _CONTROL_DIAMETER if table == "press_control" else _diameter(row)
            return self._pipe(branch, 0.0, diameter, 0.0, drag)
        return {"kind": "control_valve" if table.endswith("_control") else "valve"}

    def _pipe(
        self, branch: Branch, length: float, diameter: float, roughness: float, drag: float
    ) -> dict[str, Any]:
        """A section has the mean of the temperatures at its own start and at the pipe's end."""
        start, end = (self.junctions[index]["tfluid_k"] for index in (branch.start, branch.end))
        starts = np.linspace(start, end, int(branch.row.get("sections", 1)), endpoint=False)
        starts[0] = start if branch.valve_at_start else self._inlet_temperature(branch)
        temperature = (fmean(starts) + end) / 2
        return {
            "kind": "pipe",
            "length": length,
            "diameter": diameter,
            "roughness": roughness,
            "drag": drag,
            "temperature": None if math.isclose(temperature, self.temperature) else temperature,
        }

    def _inlet_temperature(self, branch: Branch) -> float:
        own: float = self.junctions[branch.start]["tfluid_k"]
        return self.warmth.get(branch.start, own)


def _diameter(row: dict[str, Any]) -> float:
    return row["inner_diameter_mm"] / 1e3 if "inner_diameter_mm" in row else row["diameter_m"]
