"""What the keys of a gas study mean. Nothing here runs the optimiser."""

import csv

import jax
import numpy as np
import pytest

from probjax import InputError
from probjax.studies import Study
from tests.studies.small import GAS, NOISE, optimize, study

STATION = """
[gas]
nodes = [{ name = "in", pressure = 50 }, { name = "mid" }, { name = "out", load = 20 }]
pipes = [
    { name = "cs", from = "in", to = "mid", kind = "compressor", ratio = 1.1 },
    { name = "p", from = "mid", to = "out", length = 2e4, diameter = 0.4, roughness = 1e-4 },
]
"""
GAS_CONSTANT_TIMES_TEMPERATURE = 8314.462618 / 18 * 283.15


def outlet(inlet, load=20, roughness=1e-4):
    friction = (2 * np.log10(0.4 / roughness) + 1.138) ** -2
    resistance = 16 * friction * 2e4 * GAS_CONSTANT_TIMES_TEMPERATURE / (np.pi**2 * 0.4**5) / 1e10
    return np.sqrt(inlet**2 - resistance * load**2)


def outputs(loaded, decision, **sample):
    values = jax.jit(loaded.event.simulate)(
        decision, {k: np.array(v, float) for k, v in sample.items()}
    )
    return dict(zip(loaded.event.names, values.tolist(), strict=True))


def limits(loaded, decision=None):
    sides = np.array(jax.jit(lambda x: (loaded.event.lower(x), loaded.event.upper(x)))(decision))
    return dict(zip(loaded.event.names, sides.round(6).T.tolist(), strict=True))


@pytest.mark.parametrize("size", [11, 24, 40, 134])
def test_reference_states(shared, size):
    result = Study(shared / f"studies/gaslib-{size}-state.toml").simulate()
    with (shared / f"expected/gaslib-{size}-state.csv").open() as file:
        expected = {name: float(value) for name, value in list(csv.reader(file))[1:]}
    assert result.state.values["pressure"] == pytest.approx(expected, abs=1e-6, rel=0)


@pytest.mark.parametrize(
    ("kind", "name", "value", "expected"),
    [
        ("pressure", "in", 60, outlet(66)),
        ("ratio", "cs", 1.2, outlet(60)),
        ("outlet_pressure", "cs", 58, outlet(58)),
        ("load", "out", 15, outlet(55, load=15)),
        ("extra_load", "out", 3, outlet(55, load=23)),
        ("roughness", "p", 1e-3, outlet(55, roughness=1e-3)),
        ("resistance", "p", 2, np.sqrt(55**2 - 2 * 20**2)),
    ],
)
@pytest.mark.filterwarnings("ignore:The extra load is minimised")
def test_every_setting_is_a_key_and_a_decision(tmp_path, kind, name, value, expected):
    written = study(tmp_path, STATION, f"[gas.{kind}]\n{name} = {value}").simulate()
    assert written.state.values["pressure"]["out"] == pytest.approx(expected)
    variable = f"{kind}.{name}"
    decided = study(tmp_path, STATION, NOISE, optimize((variable, value / 2, value * 2)))
    assert outputs(decided, {variable: value}, load=[20])["pressure.out"] == pytest.approx(expected)


def test_uncertain_roughness(tmp_path):
    loaded = study(tmp_path, STATION, NOISE, "roughness_relative_std = 0.4")
    found = outputs(loaded, None, load=[18], roughness=[3])
    assert found["pressure.out"] == pytest.approx(outlet(55, 18, 3e-4))
    factors = np.asarray(loaded.event.distribution.sample(jax.random.key(0), 20_000)["roughness"])
    assert (factors.mean(), factors.std()) == pytest.approx((1, 0.4), abs=0.015)


def test_power_objective(tmp_path):
    loaded = study(tmp_path, STATION, NOISE, optimize(("ratio.cs", 1, 2), objective="power"))
    exponent = 0.3 / 1.3
    expected = 20 * GAS_CONSTANT_TIMES_TEMPERATURE * (1.5**exponent - 1) / exponent / 1e6
    objective = loaded._question(loaded._settings).objective
    assert jax.jit(objective.function)(np.array([1.5])) == pytest.approx(expected)


def test_limits_tighten_by_group_and_replace_by_name(tmp_path):
    loaded = study(
        tmp_path,
        GAS,
        NOISE,
        '[limits]\nnodes = "exits"\nexit_min = 30\nmax = 65\nflows = "all"',
        "[limits.pressure_min]\nb = 20\n[limits.flow_min]\nto_b = 1",
        optimize(("pressure_max.in", 50, 80)),
    )
    assert limits(loaded, {"pressure_max.in": 61}) == {
        "pressure.in": [0, 61],
        "pressure.a": [40, 65],
        "pressure.b": [20, 65],
        "flow.to_a": [-np.inf, 9],
        "flow.to_b": [1, np.inf],
    }
    assert outputs(loaded, None, load=[3, 7])["flow.to_b"] == pytest.approx(7)


def test_a_collapse_at_an_unwatched_node_is_a_failure(tmp_path):
    loaded = study(tmp_path, GAS, NOISE, '[limits]\nnodes = ["b"]\nsides = "upper"')
    assert limits(loaded) == {"pressure.b": [0, 70]}
    assert np.isnan(outputs(loaded, None, load=[7, 10])["pressure.b"])


@pytest.mark.parametrize(
    ("keys", "mean", "covariance"),
    [
        ("relative_std = 0.1\ncorrelation = 0.5", [4, 10], [[0.16, 0.2], [0.2, 1]]),
        ("relative_std = 0.1\nstd = { b = 0.5 }", [4, 10], [[0.16, 0], [0, 0.25]]),
        (
            'nodes = ["b", "a"]\ncovariance = [[1, 0.2], [0.2, 0.3]]',
            [10, 4],
            [[1, 0.2], [0.2, 0.3]],
        ),
        ('std = { a = 4 }\nmodel = "truncated"', [5.150], [[10.075]]),
        ('std = { a = 1 }\nmodel = "lognormal"', [4], [[1]]),
        ('history = "days.csv"', [4, 10], [[1, -1], [-1, 1]]),
        (
            'history = "days.csv"\nmodel = "empirical"',
            [4, 10],
            np.array([[1, -1], [-1, 1]]) * 2 / 3,
        ),
    ],
)
def test_load_models(tmp_path, keys, mean, covariance):
    (tmp_path / "days.csv").write_text("in,b,a\n-14,11,3\n-14,10,4\n-14,9,5")
    distribution = study(tmp_path, GAS, "[uncertainty]", keys).event.distribution
    loads = np.asarray(distribution.sample(jax.random.key(0), 50_000)["load"])
    np.testing.assert_allclose(loads.mean(axis=0), mean, rtol=0.01)
    np.testing.assert_allclose(np.atleast_2d(np.cov(loads.T)), covariance, rtol=0.03, atol=0.01)


def test_a_doubtful_history_is_pointed_out(tmp_path):
    (tmp_path / "days.csv").write_text("a\n18\n19")
    with pytest.warns(UserWarning) as caught:
        study(tmp_path, GAS, '[uncertainty]\nhistory = "days.csv"')
    assert "no column for 'b'" in str(caught[0].message)
    assert "4.6 times the nominal" in str(caught[1].message)


def test_letter_case_and_spaces_do_not_matter(tmp_path):
    typed = '[Limits]\n"Exit Min" = "45"\nSIDES = " Lower"\nnodes = ["A "]'
    assert limits(study(tmp_path, GAS, NOISE, typed)) == {"pressure.a": [45, np.inf]}


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("compresibility = 1", "gas: Unknown key 'compresibility'. Did you mean 'compressibility'"),
        ("compressibility = true", "gas.compressibility: The value is True"),
        ('compressibility = "papai"', "Did you mean 'papay'"),
        ('closed = ["to_a"]', "No fixed pressure reaches the nodes 'a'"),
        ('network = "other.net"', "either `network`"),
        ("[gas.pressure]\ninn = 60", "gas.pressure: Unknown node 'inn'"),
        ("[gas.pressure]\nin = nan", "finite number"),
        ("[gas.pressure]\nin = -1", "above 0"),
        ('[gas.pressure]\nin = "1.234"', "without quotes"),
        ("[gas.load]\nin = 1", "has a fixed pressure"),
        ("[gas.ratio]\nto_a = 1.1", "'to_a' is a pipe"),
        ("[gas.roughness]\nto_a = 0.001", "has a resistance"),
        ("[water]", "either a .gas. or a .water."),
        ("[limits]\nexit_min = 75", "limits at 'b' are crossed"),
        ('[limits]\nexit_min = "7500 kPag"', "lower, 7500 kPag, is above the upper, 6898.6"),
        ('[limits]\nsides = "lower"\nexit_max = 75', "exit_max: No limit of this kind counts"),
        ('[limits]\nflows = ["to_b"]', "no flow limit for 'to_b'"),
        ('[limits]\nnodes = "none"', "Nothing has a limit"),
        ("[uncertainty]", "Nothing varies"),
        ("[uncertainty]\nstd = 0", "No load varies"),
        ("[uncertainty]\nstd = 1\nrelative_std = 0.1", "Keep one"),
        ("[uncertainty]\nstd = 1\ncorrelation = 1.5", "uncertainty.correlation: "),
        ("[uncertainty]\ncovariance = [[1, 0], [0, 1]]", "order of its rows"),
        (
            '[uncertainty]\nnodes = ["a", "b"]\ncovariance = [[1, 2], [2, 1]]',
            "positive semi-definite",
        ),
        ('[uncertainty]\nnodes = ["a", "b"]\ncovariance = [[1, 2], [2]]', "square matrix"),
        ('[uncertainty]\nstd = 1\nmodel = "empirical"', "needs a `history`"),
        ('[uncertainty]\nhistory = "absent.csv"', "relative to the study file"),
        ("[uncertainty]\nroughness_relative_std = 0.1", "No pipe's resistance"),
        (optimize(("pressure.in", 50, 70), level=90), "optimize.level: .* between 0 and 1"),
        (optimize(("pressure.in", 70, 50)), r"variables\[1\]: The bounds are crossed"),
        (optimize(("pressure.in", 0, 50)), "above 0"),
        (optimize(("presure.in", 50, 70)), "Did you mean 'pressure'"),
        (optimize(("pressure.in", 50, 70), ("Pressure.IN", 50, 70)), "listed twice"),
        (optimize(("pressure.in", 50, 70), objective="power"), "No compressor"),
        (optimize(("pressure.in", 50, 70), objective="extra_load"), "needs a variable"),
        (optimize(), "nothing to decide"),
        (optimize(("pressure.in", 50, 70)) + '[sampling]\nestimator = "monte-carlo"', "no slope"),
        ("[sampling]\nsamples = 100.5", "whole number"),
    ],
)
def test_bad_studies(tmp_path, extra, message):
    with pytest.raises(InputError, match=rf"study\.toml.*{message}"):
        study(tmp_path, GAS, extra)


def test_a_later_format_is_refused_as_such(tmp_path):
    with pytest.raises(InputError, match="up to format 2"):
        study(tmp_path, "format = 3", GAS, "[something_new]")


def test_a_run_needs_uncertainty(tmp_path):
    with pytest.raises(InputError, match="nothing is random"):
        study(tmp_path, GAS).run()


@pytest.mark.filterwarnings("ignore:The extra load is minimised")
def test_variables_leave_the_written_state_alone(tmp_path):
    goal = optimize(("load.out", 1, 5), ("extra_load.out", 1, 2), ("resistance.p", 1, 2))
    state = study(tmp_path, STATION, NOISE, goal).simulate().state
    assert state.values["pressure"]["out"] == pytest.approx(outlet(55))


def test_a_folder_of_nominations_is_a_history_and_an_input(tmp_path):
    (tmp_path / "days").mkdir()
    for day, (a, b) in enumerate([(3, 9), (4, 13)]):
        nodes = "".join(
            f'<node id="{name}"><flow value="{flow}" bound="both" unit="kg_per_s"/></node>'
            for name, flow in (("a", a), ("b", b))
        )
        (tmp_path / f"days/{day}.scn").write_text(f"<x><scenario>{nodes}</scenario></x>")
    result = study(tmp_path, GAS, '[uncertainty]\nhistory = "days"').simulate({})
    assert result.state.values["flow"] == pytest.approx({"to_a": 3.5, "to_b": 11})
    assert list(result.provenance.inputs) == ["study.toml", "days/0.scn", "days/1.scn"]


def test_a_pandapipes_file_runs_as_saved_unless_the_study_says_otherwise(tmp_path):
    pandapipes = pytest.importorskip("pandapipes")
    net = pandapipes.create_empty_network(fluid="hgas")
    start, end = (pandapipes.create_junction(net, 1, 283.15, name=name) for name in "ab")
    pandapipes.create_ext_grid(net, start, 1, 283.15)
    pandapipes.create_compressor(net, start, end, pressure_ratio=1.5, name="cs")
    pandapipes.create_sink(net, end, 0.1)
    pandapipes.to_json(net, str(tmp_path / "grid.json"))
    for extra, expected in (("", 1.5 * 2.01325), ("outlet_pressure.cs = 4", 4)):
        state = study(tmp_path, '[gas]\nnetwork = "grid.json"', extra).simulate().state
        assert state.values["pressure"] == pytest.approx({"a": 2.01325, "b": expected})
