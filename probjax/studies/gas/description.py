"""A gas study in plain sentences, for a reader of its report."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from probjax.display import number
from probjax.errors import listed

if TYPE_CHECKING:
    from probjax.studies.gas.physics import GasPhysics

_FRICTION = {
    "nikuradse": "Nikuradse's law for rough pipes",
    "colebrook": "Colebrook's law, with its laminar range",
    "laminar": "the law of laminar flow",
    "laminar+nikuradse": "the sum of the laminar law and Nikuradse's",
}
_MODELS = {
    "gaussian": "Gaussian",
    "lognormal": "lognormal",
    "truncated": "Gaussian, cut at zero",
    "empirical": "drawn from the recorded days",
}


def describe(physics: "GasPhysics") -> dict[str, str]:
    counted = Counter(output.quantity.replace("_", " ") for output in physics.limits.outputs)
    listing = ", ".join(f"{quantity} ({count:,})" for quantity, count in counted.items())
    return {
        "Model": _model(physics),
        "Uncertainty": _uncertainty(physics),
        "Limits counted": f"All at once, with the number of places for each: {listing}.",
        "Not counted": _left_out(physics),
    }


def _model(physics: "GasPhysics") -> str:
    network, operated, gas = physics.network, physics.operated, physics.network.gas
    law = operated.compressibility
    z = f'the law "{law}"' if isinstance(law, str) else "the file's law"
    sentences = [
        f"Stationary flow at {gas.temperature - 273.15:.3g} °C of a gas of {gas.molar_mass:.4g} "
        f"kg/kmol, in {len(network.nodes):,} nodes and {len(network.arcs):,} arcs."
    ]
    if physics.sampled.pipes_with_geometry:
        z = number(law) if isinstance(law, int | float) else f"given by {z}"
        sentences.append(f"Friction follows {_FRICTION[operated.friction]}, and z is {z}.")
    if set(physics.simulator.outlet_arcs) - set(physics.simulator.compressors):
        sentences.append(
            "Regulators hold their pressure, or else are wide open or shut."
            if operated.self_acting
            else "Regulators hold their pressure, whatever that takes."
        )
    if not operated.with_losses:
        sentences.append("Resistors and the losses of stations are left out.")
    if physics.machines is not None and physics.machines.configuration:
        chosen = physics.machines.configuration.items()
        sentences.append(f"Configurations: {', '.join(f'{k} in {v}' for k, v in chosen)}.")
    return " ".join(sentences)


def _uncertainty(physics: "GasPhysics") -> str:
    sampled, sentences = physics.sampled, []
    loads, record = sampled.loads, sampled.loads.record
    if record is not None:
        days = f"{len(record.history.loads):,} recorded days"
        about = f"the day after the last of {days}" if record.day_ahead else f"any day like {days}"
        how = "the past errors of a forecast" if record.day_ahead else "them"
        fitted = f"taken from {how}" if record.model == "empirical" else _MODELS[record.model]
        sentences.append(f"The loads at {len(loads.nodes):,} nodes are {fitted}, for {about}.")
    elif loads.nodes:
        table = physics.study.table("uncertainty", None)
        share = np.sum(loads.std) / (np.sum(np.abs(loads.mean)) or np.nan)
        spread = f", with standard deviations of {share:.1%} on average" if share > 0 else ""
        correlation = table.raw("correlation") or table.raw("covariance")
        tied = f"have a correlation of {correlation}" if correlation else "are independent"
        sentences.append(
            f"The loads at {len(loads.nodes):,} nodes are "
            f"{_MODELS[table.choice('model', _MODELS, 'gaussian')]} around their nominal values"
            f"{spread}, and {'are tied by a matrix' if isinstance(correlation, list) else tied}."
        )
    if "roughness" in sampled.parts:
        sentences.append("The roughness of each pipe is lognormal.")
    sentences += [f"{k} is out with probability {v:g}." for k, v in sampled.outages.items()]
    return " ".join(sentences)


def _left_out(physics: "GasPhysics") -> str:
    table, network = physics.study.table("limits", None), physics.network
    quantities = {output.quantity for output in physics.limits.outputs}
    watched = {each.name for each in physics.limits.outputs if each.quantity == "pressure"}
    unwatched = [
        node.name
        for node in network.nodes
        if node.name not in watched and (node.pressure_min > 0 or node.pressure_max < np.inf)
    ]
    side = {"lower": "upper", "upper": "lower"}.get(str(table.raw("sides")).strip().lower())
    has_stations = bool(physics.simulator.stations)
    missing = {
        f"the pressure limits at {listed(unwatched)}": unwatched,
        f"the {side} pressure limits": side,
        "the limits of stations, pipes, entries and flows": not table.flag("equipment", True),
        "the direction of stations": has_stations and not table.flag("direction", True),
        "the maps and drives of compressors": physics.simulator.compressors
        and not physics.machines,
        "the gas's velocity": "velocity" not in quantities,
        "outages": not physics.sampled.outages,
        "changes through the day": True,
    }
    text = "; ".join(words for words, applies in missing.items() if applies)
    return f"{text[0].upper()}{text[1:]}."
