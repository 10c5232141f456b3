import math

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from probjax.gas import Arc, Network, Node, Simulator
from probjax.gas.velocity import geometry_warnings, velocity, velocity_pipes, velocity_warnings


def line(height=0.0, length=500.0, diameter=0.1):
    nodes = (Node("a"), Node("b", height=height), Node("c", load=1.0))
    pipe = Arc("pipe", "b", "a", length=length, diameter=diameter, roughness=1e-4)
    return Network(nodes, (Arc("lumped", "b", "c", resistance=1e-3), pipe))


@pytest.fixture(scope="module")
def simulator():
    return Simulator(line(), {"a": 16.0}, compressibility=0.97, load_nodes=["c"])


def test_velocity_is_taken_where_the_gas_is_thinnest(simulator):
    work, area = 0.97 * 8314.462618 / 18 * 283.15, math.pi * 0.05**2
    friction = (2 * math.log10(1000) + 1.138) ** -2 * 5000
    states = jax.vmap(simulator)(jnp.array([1.0, -2.0, 3.3]))
    lowest = math.sqrt(16e5**2 - friction * work / area**2)
    assert velocity_pipes(simulator) == ("pipe",)
    expected = [-work / (area * lowest), 2 * work / (area * 16e5)]
    assert_allclose(velocity(simulator, states)[:2, 0], expected)
    (message,) = velocity_warnings(simulator, states)
    assert "'pipe'" in message
    assert not velocity_warnings(simulator, jax.tree.map(lambda each: each[0], states))


@pytest.mark.slow
def test_an_overloaded_pipe_keeps_its_slope(simulator):
    speed, slope = jax.value_and_grad(lambda load: -velocity(simulator, simulator(load))[0])(9.0)
    assert 1e3 < speed < math.inf
    assert 0 < slope < math.inf


def test_impossible_geometry():
    assert not geometry_warnings(line(height=100, length=100))
    assert "100 m long" in geometry_warnings(line(height=-2000, length=100))[0]
    assert "unit of the diameters" in geometry_warnings(line(diameter=400))[0]
