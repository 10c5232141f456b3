"""A decision's `.inp` file in EPANET's own quality solver, for many draws."""

import numpy as np

from probjax.formats import replay_epanet


def extremes_in_epanet(path, nodes, from_hour, draws, step=60, read_every=300):
    """The lowest and highest value for each draw of factors: `source`, `bulk`, `demand` by node."""
    times = {"from_hour": from_hour, "step_seconds": step, "report_minutes": read_every / 60}
    factors = ({f"{name}_factor": value for name, value in draw.items()} for draw in draws)
    runs = (replay_epanet(path, nodes, **times, **each)[1] for each in factors)
    return np.array([(values.min(), values.max()) for values in runs])
