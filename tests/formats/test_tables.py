import numpy as np
import pytest

from probjax import InputError, gas
from probjax.formats import read_gas_tables, read_history, tables

pytestmark = pytest.mark.filterwarnings("error")

NETWORK = gas.Network(
    (gas.Node("in", "entry"), gas.Node("Süd", "exit"), gas.Node("north", "exit")),
    (gas.Arc("a", "in", "Süd", resistance=1), gas.Arc("b", "in", "north", resistance=1)),
    gas.Gas(norm_density=0.72),
)
NODES = "name,load,pressure,pressure_min,x,y\nin,,60,,0,0\nmid,,,,,\nout,2.5,,40,1,2\n"
PIPES = "from,to,length,diameter,roughness\nin,mid,1500,0.5,0.0001\nmid,out,250,0.4,0.0001\n"


@pytest.fixture
def history(tmp_path):
    def read(text, **options):
        (tmp_path / "days.csv").write_text(text, encoding="utf-8")
        return read_history(tmp_path / "days.csv", NETWORK, **options)

    return read


@pytest.fixture
def network(tmp_path):
    def read(nodes=NODES, pipes=PIPES):
        (tmp_path / "nodes.csv").write_text(nodes, encoding="utf-8")
        (tmp_path / "pipes.csv").write_text(pipes, encoding="utf-8")
        return read_gas_tables(tmp_path / "nodes.csv", tmp_path / "pipes.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "day,Süd,north\n2024-01-02,1234.5,-2\n2024-01-03,0.25,3\n",
        "day;Süd;north\n02.01.2024;1234,5;-2\n03.01.2024;0,25;3",
        "day;Süd;north\n02.01.2024;1.234,5;−2\n03.01.2024;0,25;3",
        "day\tSüd\tnorth\n1/2/24\t1\u00a0234,5\t-2\n1/3/24\t0,25\t3",
        'sep=,\n"day","Süd","north"\n45293,"1,234.5",-2\n45294,2.5E-1,3',
        "Loads; north\nBy: us\n\nDate , SÜD , North ,\n2 Jan, 1234.5, -2,\n,,,\n3, .25, 3,\n",
        "north,note,Su\u0308d\n-2,cold,1234.5\n3,,0.25",
    ],
)
def test_every_spelling_gives_the_same_loads(history, text):
    found = history(text)
    assert found.nodes == ("Süd", "north")
    assert found.loads.tolist() == [[1234.5, -2], [0.25, 3]]


def test_dates_stay_as_written(history):
    assert history("Süd,Date\n1,01/02/2024\n2,\n").labels == ("01/02/2024", "line 3")


@pytest.mark.parametrize(
    ("unit", "expected"),
    [("1000m_cube_per_hour", 720), ("m³/h", 0.72), ("kg/h", 1), ("KG_PER_S", 3600)],
)
def test_units(history, unit, expected):
    assert history("north\n3600", unit=unit).loads[0, 0] == pytest.approx(expected)


def test_an_ambiguous_number_needs_an_option(history):
    text = "Süd;north\n1.234;5\n"
    with pytest.raises(InputError, match=r"line 2, column 'Süd': '1.234' could be 1234"):
        history(text)
    assert history(text, decimal=".").loads[0, 0] == 1.234
    assert history(text, decimal=",").loads[0, 0] == 1234
    assert history("Süd,north\n1.234,5\n").loads[0, 0] == 1.234
    assert history("Süd;north\n1,234;0,5\n").loads[0, 0] == 1.234
    with pytest.warns(UserWarning, match="read as 1234"):
        history("Süd;north\n1.234;0,5\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Süd,north\n1,2\n3", "line 3.*cut off"),
        ("Süd,north\n1,5,2,5", "more cells"),
        ('Süd,north\n"1,234",2', "could be 1234"),
        ("Süd;north\n1.5;2,5", "does not fit"),
        ("Süd,north\n1,\n", "column 'north': The cell is empty"),
        ("Süd,north\n1,NaN", "not a finite number"),
        ("Süd,north\n1,10²", "not a finite number"),
        ("Süd,north\n1,1e999", "not a finite number"),
        ("Süd,nrth\n1,2", "Did you mean 'north'"),
        ("Süd,north,NORTH\n1,2,3", "two columns"),
        ("day,Süd\n1,1\nTotal,1", "line 3.*total"),
        ("Süd\n1\n2\n3\n4\n10", "line 6.*total"),
        ("in,Süd\n1,1", "'in' has the wrong sign"),
        ("Süd,north\n-1,-1", "wrong sign"),
        ("a,b\n1,2", "no header row"),
        ("Süd,north\n", "no rows"),
        ('Süd,north\n"1,2\n3,4\n5,6\n', "never closed"),
    ],
)
def test_bad_history(history, text, message):
    with pytest.raises(InputError, match=message):
        history(text)


def test_size_limit(history, monkeypatch):
    monkeypatch.setattr(tables, "MAX_CELLS", 10)
    with pytest.raises(InputError, match="more than 10 cells"):
        history("Süd,north\n" + "1,2\n" * 5)


def test_folder_of_nominations(tmp_path):
    for name, flow in (("b.SCN", 10), ("a.scn", 5)):
        (tmp_path / name).write_text(
            '<b><scenario><node type="exit" id="north">'
            f'<flow value="{flow}" bound="both" unit="1000m_cube_per_hour"/></node></scenario></b>'
        )
    found = read_history(tmp_path, NETWORK)
    assert found.labels == ("a", "b")
    np.testing.assert_allclose(found.loads, [[0, 0, 1], [0, 0, 2]])


def test_network_from_tables(network):
    found = network()
    assert found.nodes == (
        gas.Node("in", "entry", position=(0, 0)),
        gas.Node("mid"),
        gas.Node("out", "exit", load=2.5, pressure_min=40, position=(1, 2)),
    )
    assert found.arcs[0] == gas.Arc(
        "in-mid", "in", "mid", length=1500, diameter=0.5, roughness=1e-4
    )
    assert found.operation.pressure == {"in": 60}


def test_headers_give_units(network):
    found = network(
        "ID;Demand (kg/h);Pressure [barg]\nin;;1\nmid;;\nout;9000;",
        "From;To;Length_km;Diameter [mm];roughness (mm)\nIN;mid;1,5;500;0,1\nmid;out;0,25;400;0,1",
    )
    assert found.arcs == network().arcs
    assert found.load.tolist() == [0, 0, 2.5]
    assert found.operation.pressure == {"in": 2.01325}


def test_other_arcs(network):
    found = network(
        pipes="from,to,kind,ratio,closed,pressure_loss\n"
        "in,mid,Compressor,1.2,,\nmid,out,resistor,,no,0.5\nmid,out,valve,,TRUE,"
    )
    assert found.operation.ratio == {"in-mid": 1.2}
    assert found.operation.closed == ("mid-out#2",)
    assert found.arcs[1].loss == gas.Loss(pressure=0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pressure_min", "presure_min", "Did you mean 'pressure_min'"),
        ("0.5,", "500,", "line 2.*millimetres"),
        ("length", "length [rod]", "Unknown unit 'rod'"),
        ("mid,out", "mid,oot", "line 3: Unknown node 'oot'"),
        ("in,,60", "in,5,60", "positive load"),
        ("1,2\n", "1,2\nTotal,2.5,,,,\n", "No pipe leads to 'Total'"),
        ("from,to,", "from,name,", "no column 'to'"),
    ],
)
def test_bad_network(network, old, new, message):
    with pytest.raises(InputError, match=message):
        network(NODES.replace(old, new), PIPES.replace(old, new))


def test_gaps_are_pointed_out(network):
    with pytest.warns(UserWarning, match="'owner' is not used"):
        network("name,owner\nin,us\nmid,us\nout,us")
    with pytest.warns(UserWarning, match="line 3: There is no height"):
        network("name,height\nin,300\nmid,\nout,310")
