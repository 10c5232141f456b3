"""Large work: its memory, and its progress."""

from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from scipy.stats import binomtest

from probjax import InputError, Verification, gas, memory, waiting
from probjax.gas.sparse.elimination import Elimination
from probjax.studies.running import pieces, survey
from tests.studies.small import GAS, NOISE, optimize, study


def test_what_cannot_fit_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("PROBJAX_MEMORY", "7")
    opened, stages = study(tmp_path, GAS, NOISE, optimize(("pressure.in", 50, 80))), []
    with pytest.raises(InputError, match=r"about \d+ GB of memory, and 7.0 GB are free.*samples"):
        opened.run(samples=10**9, progress=stages.append)
    assert not stages


def test_a_dense_mesh_is_refused_before_its_solver_is_planned(monkeypatch):
    graph = nx.DiGraph()
    pipes = [(str(one), str(other)) for one, other in nx.grid_2d_graph(70, 70).edges]
    graph.add_edges_from(pipes, resistance=1.0)
    monkeypatch.setenv("PROBJAX_MEMORY", "0.3")
    monkeypatch.delattr(Elimination, "_eliminate")
    with pytest.raises(InputError, match=r"4,761 unknowns, needs .* GB.*one district"):
        gas.Simulator(gas.Network.from_graph(graph), {"(0, 0)": 50.0})


def test_free_memory_is_some_of_the_machines(monkeypatch):
    monkeypatch.delenv("PROBJAX_MEMORY", raising=False)
    assert 0 < memory.free_bytes() <= memory.psutil.virtual_memory().total


def test_the_drivers_of_many_inputs_take_few_simulations():
    slopes, trials = np.full(20_000, 1e-4), []
    slopes[[7, 12_345]] = 3, 2

    def gains(resets):
        trials.append(len(resets))
        return np.array([slopes[at].sum() for at in resets])

    own, rest = survey._attributed(gains, [[at] for at in range(len(slopes))])
    assert (own[7], own[12_345]) == (3, 2)
    assert own.sum() + rest == pytest.approx(slopes.sum())
    assert sum(trials) < 1500


def test_the_drivers_say_how_long_they_take_before_their_first_limit(tmp_path):
    heard = []
    listener = SimpleNamespace(expect=lambda seconds, is_rough: heard.append((seconds, is_rough)))
    with waiting.listening(listener):
        study(tmp_path, GAS, NOISE).run(samples=256, audit=False, progress=heard.append)
    seconds, is_rough = heard[heard.index("Finding what drives the risk") + 1]
    assert (seconds > 0, is_rough) == (True, True)


def test_pieces_add_up_to_one_exact_count():
    def count(inside, samples):
        share, sides = np.array(inside / samples), np.array([1 - inside / samples])
        return Verification(share, share, share, samples, np.array(1), sides, 0 * sides)

    whole, exact = pieces.merged([count(90, 100), count(37, 50)]), binomtest(127, 150)
    assert (whole.lower, whole.upper) == pytest.approx(tuple(exact.proportion_ci()))
    assert (whole.samples, whole.undefined, whole.below[0]) == (150, 2, pytest.approx(23 / 150))
