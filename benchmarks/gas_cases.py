"""The networks that the gas benchmarks run, and how each is operated."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from probjax.formats import read_gaslib
from probjax.gas import Network, Simulator

# What a study in format 2 has, unless it says otherwise.
DEFAULT_LAWS = {"friction": "colebrook", "ignore_resistors": False, "self_acting": True}


@dataclass(frozen=True)
class Case:
    """Loads vary at the exits. Without `laws`, its simulator has the plainest, as all peers do."""

    name: str
    network: Network
    pressure: dict[str, float]
    ratio: dict[str, float] = field(default_factory=dict)
    compressibility: float = 0.9

    def simulator(self, **laws: Any) -> Simulator:
        usual = {"compressibility": self.compressibility, "ignore_resistors": True}
        return Simulator(
            self.network,
            self.pressure,
            self.ratio,
            load_nodes=self.network.exits,
            **usual | laws,
        )

    def loads(self, samples: int, noise: float = 0.05) -> np.ndarray:
        """One row a sample, one column an exit."""
        nominal = self.network.load[self.network.node_index(self.network.exits)]
        return nominal * np.random.default_rng(0).normal(1, noise, (samples, len(nominal)))


_OPERATION = {
    40: ({"source_1": 70.0}, {1: 1.0, 3: 1.0, 6: 1.12}),
    135: ({"source_1": 66.0}, {}),  # With ratios, pandapipes may end at negative pressures.
    582: ({"source_27": 70.0}, {}),
    4197: ({"source_10": 70.0}, {}),
}


def gaslib(data: Path, size: int) -> Case:
    pressure, ratios = _OPERATION[size]
    files = (data / "gaslib" / f"GasLib-{size}.{ending}" for ending in ("net", "scn"))
    ratio = {f"compressorStation_{number}": value for number, value in ratios.items()}
    return Case(f"GasLib-{size}", read_gaslib(*files), pressure, ratio)


def paper_gaslib_11() -> Case:
    """Nodes "0" to "10", in order; the exits are "6", "9" and "10"."""
    graph = nx.empty_graph(11, nx.DiGraph)
    pipes = [(0, 1), (5, 4), (2, 3), (3, 6), (3, 7), (4, 7), (8, 9), (8, 10)]
    graph.add_edges_from(pipes, resistance=1.0)
    graph.add_edges_from([(1, 2), (7, 8)], kind="compressor")
    nx.set_node_attributes(graph, {6: 20.0, 9: 15.0, 10: 18.0}, "load")
    pressure, ratio = {"0": 60.0, "1": 58.0, "5": 60.0}, {"7-8": math.sqrt(1.2)}
    return Case("the paper's GasLib-11", Network.from_graph(graph), pressure, ratio)
