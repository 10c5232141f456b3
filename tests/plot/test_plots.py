import base64
import re
import sys
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from scipy.stats import norm

import probjax as pj
from probjax.optimize.solution import KKT, Status
from probjax.studies import read_result
from probjax.studies.results.answer import answer
from probjax.studies.results.charts import Chart, Series
from probjax.studies.results.records import OwnUnit
from tests.cases import KEY, sample_itself

Figure = pytest.importorskip("matplotlib.figure").Figure

SAVED = Path(__file__).parents[1] / "studies/format-1/run.json"
HOSTILE = '<img src=x onerror="a()">$\\frac{$ & 節'


@pytest.fixture
def ax():
    return Figure().subplots()


def chain(size, placed=True):
    graph = nx.path_graph(size, nx.DiGraph)
    nx.set_edge_attributes(graph, 1.0, "resistance")
    if placed:
        nx.set_node_attributes(graph, {node: (node, node**2) for node in graph}, "position")
    return pj.gas.Network.from_graph(graph)


def coloured(ax):
    (dots,) = (each for each in ax.collections if each.get_array() is not None)
    return dict(zip(map(tuple, dots.get_offsets().tolist()), dots.get_array(), strict=True))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_value_is_drawn_at_its_nodes_coordinates(ax):
    assert pj.plot.network(chain(4), {"1": 5.0, "3": 2.0}, label="pressure (bar)", ax=ax) is ax
    assert coloured(ax) == {(1, 1): 5, (3, 9): 2}
    assert sorted(text.get_text() for text in ax.texts) == ["0", "1", "2", "3"]
    assert ax.figure.axes[1].get_ylabel() == "pressure (bar)"


@pytest.mark.parametrize("size", [2, 30, 600])
def test_a_network_without_coordinates_is_spread_out(ax, size):
    pj.plot.network(chain(size, placed=False), np.arange(size), ax=ax)
    points = {value: point for point, value in coloured(ax).items()}
    reach = [np.hypot(*np.subtract(points[node], points[0])) for node in range(size)]
    assert np.all(np.diff(reach) > 0)
    assert "schematic" in ax.get_xlabel()
    assert {text.get_text() for text in ax.texts} == {"0", str(size - 1)}


def test_a_verification_colours_the_nodes_that_it_names(ax):
    event = pj.Event(sample_itself, pj.Gaussian([0, 9], std=1), lower=0.0, names=["2", "0"])
    pj.plot.network(chain(3), pj.verify(event, None, key=KEY, samples=4096), ax=ax)
    assert coloured(ax) == {(2, 4): pytest.approx(0.5, abs=0.03)}


def test_a_density_and_its_limits(ax):
    event = pj.Event(sample_itself, pj.Gaussian([0, 3], std=1), upper=lambda x: x, names="ab")
    pj.plot.density(event, jnp.array([9.0, 4.0]), "b", key=KEY, ax=ax)
    (at, height), (limit, _) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(height, norm.pdf(at, 3), atol=0.02)
    assert limit == [4, 4]
    assert float(re.search(r"[\d.]+", legend(ax)[0])[0]) == pytest.approx(15.87, abs=0.8)


def test_a_fan_has_the_quantiles_and_counts_what_it_cannot_show(ax):
    times = np.arange(1.0, 4.0)
    event = pj.Event(lambda _, z: jnp.sqrt(z[0]) * times[:, None], pj.Gaussian(0, 1), upper=2.0)
    pj.plot.fan(event, None, times, key=KEY, samples=8192, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), norm.ppf(0.75) ** 0.5 * times, rtol=0.03)
    assert re.search(r"4,[01]\d\d NaN samples of 8,192", ax.get_xlabel())
    assert list(ax.lines[-1].get_ydata()) == [2, 2, 2]


def test_time_runs_along_a_pipes_picture(ax):
    pj.plot.space_time([0, 1, 2], [0, 5], [[1, 2], [3, 4], [5, 6]], ax=ax)
    assert ax.collections[0].get_array().tolist() == [[1, 3, 5], [2, 4, 6]]


def solution(objective, code):
    history = np.array([[3, 0.5], [objective, 0], [np.nan, np.nan]])
    return pj.Solution(
        {"a<b": jnp.array(1.5)},
        objective,
        Status(jnp.array(code)),
        jnp.ones(1),
        KKT(0, 0, 0),
        jnp.array(2),
        history,
    )


def test_a_failed_optimisation_has_no_cost(ax):
    pj.plot.cost([0.99, 0.5, 0.9], [solution(9.0, 1), solution(1.0, 0), solution(2.0, 0)], ax=ax)
    np.testing.assert_equal(ax.lines[0].get_xydata(), [[0.5, 1], [0.9, 2], [0.99, np.nan]])
    assert legend(ax) == ["no optimum"]


def test_convergence_stops_at_the_last_step(ax):
    pj.plot.convergence(solution(2.0, 0), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[1, 3], [2, 2]]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: pj.plot.network(chain(3), [1, 2]), "3 nodes"),
        (lambda: pj.plot.network(chain(3), {"x": 1}), "Unknown node"),
        (lambda: pj.plot.network(read_result(SAVED), "flow"), "Choose from risk, pressure"),
        (lambda: pj.plot.network(nx.path_graph(2)), "cannot be drawn"),
        (lambda: pj.plot.cost([90], [solution(1.0, 0)]), "between 0 and 1"),
        (lambda: pj.plot.risk_over_time(read_result(SAVED)), "stationary"),
        (lambda: pj.plot.report(read_result(SAVED), "study.toml"), "End it in .html"),
    ],
)
def test_bad_input_is_refused(draw, message):
    with pytest.raises(pj.InputError, match=message):
        draw()


def test_a_missing_extra_names_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(pj.InputError, match=re.escape('pip install -e ".[plot]"')):
        pj.plot.network(chain(2))


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def test_a_report_is_self_contained_and_keeps_names_as_text(tmp_path):
    saved = read_result(SAVED)
    name = saved.limits[0].name
    escaped = HOSTILE.replace("\\", "\\\\").replace('"', '\\"')
    text = SAVED.read_text("utf-8").replace(f'"{name}"', f'"{escaped}"')
    (tmp_path / "run.json").write_text(text, "utf-8")
    result = replace(read_result(tmp_path / "run.json"), warnings=(HOSTILE,))
    pj.plot.report(result, tmp_path / "out.html")
    page = Page((tmp_path / "out.html").read_text("utf-8"))
    assert not page.tags & {"script", "link", "iframe", "a"}
    assert [base64.b64decode(each.split("png;base64,")[1])[1:4] for each in page.sources] == [
        b"PNG"
    ] * 2
    wanted = [f"at {HOSTILE}", f"Warning: {HOSTILE}", "binds", f"{result.verified.value:.4f}"]
    for words in (*wanted, *result.decision, result.drivers[0].name):
        assert words in page.text


def test_a_report_opens_with_the_answer_and_says_what_it_rests_on(tmp_path):
    result = replace(read_result(SAVED), own_units={"bar": OwnUnit("kPa", 0.01, gauge=True)})
    pj.plot.report(result, tmp_path / "out.html")
    text = Page((tmp_path / "out.html").read_text("utf-8")).text
    gauge = 100 * (result.decision["pressure.in"] - 1.01325)
    assert f"With a pressure of {gauge:.6g} kPa gauge at in, all limits hold at once in" in text
    assert "sum of the variables" not in text
    assert "at once" not in answer(replace(result, over_time="each"))[0]
    for topic in ("Model", "Uncertainty", "Limits counted", "Not counted", "Gauge,", "Audit"):
        assert topic in text


def test_a_map_marks_what_was_decided_and_what_binds(ax):
    result = read_result(SAVED)
    nodes = (replace(node, x=float(at), y=0.0) for at, node in enumerate(result.network.nodes))
    pj.plot.network(replace(result, network=replace(result.network, nodes=tuple(nodes))), ax=ax)
    marked = {each.get_label(): each.get_offsets().tolist() for each in ax.collections}
    assert (marked["decided"], marked["a limit binds"]) == ([[0, 0]], [[1, 0]])
    assert f"in: {result.decision['pressure.in']:.4g} bar" in [each.get_text() for each in ax.texts]


def test_a_chart_is_drawn_in_the_studys_units(ax):
    result = replace(read_result(SAVED), own_units={"bar": OwnUnit("mbar", 1e-3, gauge=True)})
    series = Series("90 %", [0, 1], [1, 1], "band", [2, 2]), Series("", [0, 1], [1.01325, 1.11325])
    pj.plot.chart(Chart("", "time", "pressure", series, "h", "bar", node="out"), result, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0, 100], atol=1e-9)
    assert (ax.get_ylabel(), legend(ax)) == ("pressure (mbarg)", ["90 %"])


def test_a_chart_without_risk_shows_no_negative_shares(ax):
    pj.plot.chart(Chart("", "time", "risk", (Series("", [0, 1], [0, 0]),), "h", "%"), ax=ax)
    assert [tick for tick in ax.get_yticks() if ax.get_ylim()[0] <= tick < 0] == []


def test_notebook_tables_have_names_and_no_markup_of_theirs():
    graph = nx.DiGraph()
    graph.add_edge("in", HOSTILE, resistance=1.0)
    network = pj.gas.Network.from_graph(graph)
    state = pj.gas.Simulator(network, {"in": 5.0}, load_nodes=[HOSTILE])([3.0])
    event = pj.Event(sample_itself, pj.Gaussian(0, 1), lower=9.0, names=[HOSTILE])
    check = pj.verify(event, None, key=KEY, samples=64)
    estimate = pj.Estimate(jnp.array(0.99999876543), jnp.array(3e-8), jnp.array(0.0))
    for shown, words in (
        (network, f"{HOSTILE} junction"),
        (state, f"{HOSTILE} 4 "),
        (check, f"{HOSTILE} 100 % 0 %"),
        (estimate, "0.9999987654"),
        (solution(2.0, 0), "a<b 1.5"),
        (read_result(SAVED), "Verified probability"),
    ):
        page = Page(shown._repr_html_())
        assert words in page.text
        assert "img" not in page.tags


def test_names_must_fit_the_outputs():
    event = pj.Event(sample_itself, pj.Gaussian(0, 1), lower=0.0, names="ab")
    with pytest.raises(pj.InputError, match="2 names for 1 outputs"):
        pj.probability(event, None, key=KEY)
