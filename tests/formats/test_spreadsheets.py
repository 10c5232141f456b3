"""A planner's own files: workbooks, frames, their words and units, and their slips."""

import datetime
import math
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from probjax import InputError, gas
from probjax.formats import read_gas_tables, read_history
from probjax.studies import Study

pytestmark = pytest.mark.filterwarnings("error")

CASES = Path(__file__).with_name("cases")
NODES = [
    ["Node ID", "Pressure (mbar)", "Demand (m³/h)", "Minimum pressure (mbar)", "Elevation (m)"],
    [1, 50, None, None, 100],
    [2, None, 1.234, 22, 0],
    [3, None, 36, 22, 0],
]
PIPES = [
    ["Pipe", "From node", "To node", "Length (km)", "Diameter (in)", "Roughness (mm)"],
    ["P1", 1, 2, 1.125, 4, 0.1],
    ["P2", 2.0, 3, 0.5, 4, 0.1],
]
DAYS = [
    ["Date", "2 (m³/h)", "3 (m³/h)"],
    [datetime.datetime(2024, 1, 1), 2, 3],
    [datetime.datetime(2024, 1, 2), 1.5, 40],
]
# The standard atmosphere at 100 m, in bar.
AIR_ON_HILL = 1.00129
BARE = "pressure\n60\n"
KG_S = 0.805 / 3600


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def case(name):
    return read_gas_tables(CASES / name / "nodes.csv", CASES / name / "pipes.csv")


@pytest.fixture
def grid(tmp_path):
    def read(**sheets):
        return read_gas_tables(
            workbook(tmp_path / "grid.xlsx", **{"Nodes": NODES, "Pipes": PIPES} | sheets)
        )

    return read


@pytest.fixture
def tables(tmp_path):
    def read(
        nodes="load,pressure_min\n,\n10,40", pipes=None, supply="pressure (bara)\n60\n", **options
    ):
        columns = zip(["name", "a", "b"], supply.split("\n"), nodes.split("\n"), strict=True)
        (tmp_path / "n.csv").write_text("\n".join(map(",".join, columns)), encoding="utf-8")
        head, row = (pipes or "length (km),diameter (mm),roughness (mm)\n35,400,0.05").split("\n")
        (tmp_path / "p.csv").write_text(f"from,to,{head}\na,b,{row}", encoding="utf-8")
        return read_gas_tables(tmp_path / "n.csv", tmp_path / "p.csv", **options)

    return read


def test_numbered_nodes():
    record = read_history(CASES / "numbered-nodes/loads.csv", case("numbered-nodes"))
    expected = np.loadtxt(CASES / "numbered-nodes/loads.csv", delimiter=",", skiprows=1)
    assert record.nodes == ("4", "7", "12")
    np.testing.assert_array_equal(record.loads, expected[:, 1:])


def test_data_is_no_header_even_if_the_header_has_no_node(tmp_path):
    (tmp_path / "days.csv").write_text("when,four,seven\n1,4,7\n2,5,7\n")
    with pytest.raises(InputError, match="no header row"):
        read_history(tmp_path / "days.csv", case("numbered-nodes"))


def test_misspelt_column():
    with pytest.raises(InputError, match=r"'brewry'\. Did you mean 'brewery'"):
        Study(CASES / "misspelt-column/study.toml")


def test_roughness_unit():
    with pytest.raises(InputError, match=r"column 'roughness'.*'roughness \(mm\)'"):
        case("roughness-unit")


def test_min_header():
    assert case("min-header").pressure_min.tolist() == [0, 59, 59]


def test_mbar():
    network = case("mbar")
    assert network.operation.pressure == {"City Gate": pytest.approx(AIR_ON_HILL + 0.05, abs=1e-5)}
    assert network.nodes[1].load == pytest.approx(75 * KG_S)


def test_thousands():
    with pytest.warns(UserWarning, match="'35,000' was read as 35000"):
        assert case("thousands").arcs[0].length == 35000


def test_a_workbook(grid, tmp_path):
    notes = [["Our town"], ["Name", "A. Planner"]]
    network = grid(Notes=notes, Loads=[["Loads of 2024"], [], *DAYS])
    assert network.node_names == ("1", "2", "3")
    assert network.operation.pressure["1"] == pytest.approx(AIR_ON_HILL + 0.05, abs=1e-5)
    assert network.pressure_min[1] == pytest.approx(1.03525)
    np.testing.assert_allclose(network.load, np.array([0, 1.234, 36]) * KG_S)
    assert (network.arcs[0].length, network.arcs[0].diameter) == (1125, 0.1016)
    record = read_history(tmp_path / "grid.xlsx", network)
    assert record.labels == ("2024-01-01", "2024-01-02")
    np.testing.assert_allclose(record.loads, np.array([[2, 3], [1.5, 40]]) * KG_S)


def test_sheets_are_told_by_their_headers_or_named(grid, tmp_path):
    usual = grid()
    path = workbook(tmp_path / "a.xlsx", Sheet1=PIPES, Sheet2=DAYS, Sheet3=NODES)
    assert read_gas_tables(path).nodes == usual.nodes
    path = workbook(tmp_path / "b.xlsx", Nodes=NODES, Old=PIPES[:2], New=PIPES)
    with pytest.raises(InputError, match=r"several sheets with pipes.*b.xlsx#Old"):
        read_gas_tables(path)
    assert read_gas_tables(path, f"{path}#new").arcs == usual.arcs
    with pytest.warns(UserWarning, match="'Planned' looks like a table of pipes too"):
        assert grid(Planned=PIPES).arcs == usual.arcs


def test_sheets_of_valves_and_of_nominal_loads(grid):
    network = grid(
        Nodes=[row[:2] for row in NODES],
        Valves=[["From", "To", "Status"], [1, 3, "Closed"]],
        Loads=[["Node", "Demand (kg/h)"], [3, 18], [2, 3.6], [3, 18]],
    )
    assert (network.arcs[2].kind, network.operation.closed) == ("valve", ("1-3",))
    np.testing.assert_allclose(network.load, [0, 0.001, 0.01])


def test_a_sheet_of_limits_is_joined_to_the_nodes(grid):
    limits = [["Node", "Min pressure (mbar)"], [3, 22], [2, 22]]
    nodes = [row[:3] + row[4:] for row in NODES]
    assert grid(Nodes=nodes, Limits=limits).nodes == grid().nodes


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=B2/2", "row 4.*formula has no saved value"), ("#REF!", "'#REF!' is not a finite number")],
)
def test_a_cell_without_a_value_is_not_empty(grid, cell, message):
    with pytest.raises(InputError, match=message):
        grid(Nodes=[*NODES[:3], [3, None, 36, cell, 0]])


def test_a_damaged_workbook(grid, tmp_path):
    grid()
    path = tmp_path / "grid.xlsx"
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="cut off"):
        read_gas_tables(path)


def test_frames(grid):
    pandas = pytest.importorskip("pandas")
    nodes, pipes, days = (
        pandas.DataFrame(each[1:], columns=each[0]) for each in (NODES, PIPES, DAYS)
    )
    network, usual = read_gas_tables(nodes.set_index("Node ID"), pipes), grid()
    assert (network.nodes, network.arcs) == (usual.nodes, usual.arcs)
    frame = read_history(days.set_index("Date"), network).to_frame()
    assert frame.loc["2024-01-02", "3"] == pytest.approx(40 * KG_S)


@pytest.mark.parametrize(
    "text",
    [
        "day,2 [kg/h],3_kg/h\nMon,3600,7200\nTue,0,1800",
        "day,2,3\n,kg/h,kg/h\nMon,3600,7200\nTue,0,1800",
        "Loads in kg/h\nday,2,3\nMon,3600,7200\nTue,0,1800",
        "day (t/h),2,3\nMon,3.6,7.2\nTue,0,1.8",
        "day,2 (kg/s),3 (kg/h)\nMon,1,7200\nTue,0,1800",
        "Day,Node,Demand (kg/h)\nMon,3,7200\nMon,2,3600\nTue,2,0\nTue,3,1800",
    ],
)
def test_a_record_states_its_unit(grid, tmp_path, text):
    (tmp_path / "days.csv").write_text(text)
    record = read_history(tmp_path / "days.csv", grid())
    np.testing.assert_allclose(record.loads, [[1, 2], [0, 0.5]])
    assert record.labels == ("Mon", "Tue")
    with pytest.raises(InputError, match="says that it is in"):
        read_history(tmp_path / "days.csv", grid(), unit="Nm3/h")


def test_a_calendar_week_is_no_unit(grid, tmp_path):
    (tmp_path / "days.csv").write_text("Lastgang KW 12\nKW 12\nday,2\n1,5")
    assert read_history(tmp_path / "days.csv", grid()).loads.tolist() == [[5]]


def test_a_regulator_with_a_flow_a_check_valve_and_a_speed_limit(grid):
    header = ["From", "To", "Type", "Flow (kg/h)", "Max velocity (ft/s)"]
    network = grid(Valves=[header, [1, 3, "PRV", 36], [2, 3, "Non-return valve", None, 50]])
    assert network.operation.flow == {"1-3": pytest.approx(0.01)}
    assert (network.arcs[3].kind, network.arcs[3].velocity_max) == (
        "check_valve",
        pytest.approx(15.24),
    )


def test_a_record_with_some_units(grid, tmp_path):
    (tmp_path / "days.csv").write_text("2 (kg/h),3\n1,2")
    with pytest.raises(InputError, match="'3' has no unit, though others have"):
        read_history(tmp_path / "days.csv", grid())


def test_energy_needs_a_calorific_value(tables):
    nodes = "load (MW)\n\n400"
    network = tables(nodes, gas=gas.Gas(calorific_value=36.0))
    assert network.load[1] == pytest.approx(400 / 36 * 0.805)
    with pytest.warns(UserWarning, match="calorific value of a typical natural gas"):
        tables(nodes)


@pytest.mark.parametrize(
    ("supply", "bar"),
    [("pressure (kPa)\n400\n", 4), ("pressure\n4\n", 4), ("p (psi)\n870\n", 59.984)],
)
def test_a_pressure_that_could_be_gauge(tables, supply, bar):
    def read(**options):
        return tables("load\n\n0.5", supply=supply, **options).operation.pressure["a"]

    with pytest.warns(UserWarning, match="gauge or absolute, and was read as absolute"):
        assert read() == pytest.approx(bar, abs=1e-3)
    assert read(gauge=False) == pytest.approx(bar, abs=1e-3)
    assert read(gauge=True) == pytest.approx(bar + 1.01325, abs=1e-3)


def test_units_in_cells_and_below_the_header(grid, tables):
    assert tables("load,pmin\n-,-\n36 t/h,3.9 MPag").pressure_min[1] == pytest.approx(40.01325)
    header = [
        ["Pipe", "From", "To", "Length", "Diameter", "Roughness"],
        ["", "", "", "km", "in", "[mm]"],
    ]
    assert grid(Pipes=header + PIPES[1:]).arcs == grid().arcs


def test_the_column_of_names_is_the_one_that_pipes_use(grid):
    nodes = [[name, *row] for name, row in zip(["Name", "Gate", "Mill", "Inn"], NODES, strict=True)]
    assert grid(Nodes=nodes).node_names == ("1", "2", "3")


def test_a_column_of_supplies(tables):
    assert tables("Demand (kg/s),Supply (t/h)\n,\n10,7.2").load[1] == 8
    with pytest.warns(UserWarning, match="'Supply' is not used"):
        assert tables("Demand (kg/s),Supply\n,yes\n10,no").load[1] == 10


def test_the_bore_of_a_plastic_pipe(tables):
    network = tables(pipes="length (km),OD (mm),SDR,k (mm)\n35,440,11,0.01")
    assert network.arcs[0].diameter == pytest.approx(0.36)


def test_limits_of_arcs_are_against_the_air_at_their_own_end(tables):
    network = tables(
        "load,height\n,100\n10,0",
        "kind,outlet pressure (barg),min inlet pressure (barg),max flow (kg/h)\nregulator,4,5,7200",
    )
    (arc,) = network.arcs
    assert (arc.kind, arc.flow_max, arc.pressure_max) == ("control_valve", 2, math.inf)
    assert arc.inlet_pressure_min == pytest.approx(5 + AIR_ON_HILL, abs=1e-5)
    assert network.operation.outlet_pressure == {"a-b": pytest.approx(5.01325)}


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("Pressure limit (bar)", "looks like a limit"),
        ("Guaranteed (mbar)", "looks like a limit"),
        ("Min", "looks like a limit"),
        ("Max demand", "looks like a limit"),
        ("Minimum presure (mbar)", r"Did you mean 'pressure_min \(mbar\)'"),
        ("presure_min_mbar", r"Did you mean 'pressure_min \(mbar\)'"),
        ("Elevaton", "Did you mean 'height'"),
        ("Winter (m3/h)", "holds flows"),
        ("Load furlongs", "no unit of that"),
    ],
)
def test_no_limit_or_load_is_passed_over(tables, column, message):
    with pytest.raises(InputError, match=message):
        tables(f"{column}\n\n22")
    assert tables(f"# {column}\n\n22").pressure_min[1] == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pipes": "length,diameter (mm),k (mm)\n35,400,0.05"}, r"'length \(km\)'"),
        ({"pipes": "length (km),diameter (mm),k (mm)\n35000,400,0.05"}, r"'length \(m\)'"),
        ({"pipes": "length (km),diameter,k (mm)\n35,4,0.05"}, r"'diameter \(in\)'"),
        ({"pipes": "length (km),diameter (mm),k\n35,400,0.007"}, r"'roughness \(mm\)'"),
        ({"pipes": "length (km),DN,k (mm)\n35,400,0.05"}, "taken for the inner diameter"),
        ({"nodes": "load\n\n40000"}, r"'load \(m3/h\)'"),
        ({"nodes": "load (m3/h)\n\n60", "supply": BARE}, r"'pressure \(mbarg\)'"),
        ({"nodes": "pressure_min (barg)\n\n40", "supply": BARE}, "gauge or absolute"),
        ({"nodes": "Max temperature\n\n40"}, "looks like a limit"),
    ],
)
def test_what_is_absurd_in_its_unit_is_named(tables, change, message):
    with pytest.warns(UserWarning, match=message):
        tables(**change)
