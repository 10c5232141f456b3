"""A planner's way from their own files to the report."""

import csv
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from scipy.stats import norm

from probjax.studies import Study, read_result
from probjax.studies.gas.starter_files import Options, read_files
from tests.formats.test_spreadsheets import CASES, DAYS, KG_S, NODES, PIPES, workbook
from tests.studies.small import GAS, optimize, write


def save(name, rows, **options):
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, **options).writerows(rows)


@pytest.mark.slow
def test_two_commands(probjax):
    workbook("grid.xlsx", Nodes=NODES, Pipes=PIPES)
    assert probjax("init", "grid.xlsx")[0] == 0
    status, out, err = probjax("run", "grid.toml", "--report", "grid.html", "--quiet")
    assert (status, err) == (0, "")
    assert ">= 22 mbarg" in out
    page = Path("grid.html").read_text("utf-8")
    for words in (
        "With a pressure of",
        "mbar gauge at 1, all limits hold",
        "Not counted",
        "Gauge,",
    ):
        assert words in page


@pytest.mark.slow
def test_cost_against_level(probjax, tmp_path):
    noise = "[uncertainty]\nstd = { a = 0.5 }"
    write(tmp_path, GAS, noise, optimize(("pressure.in", 45, 67)))
    flags = "--levels", "80%,0.99,0.999", "-o", "out.json", "--report", "out.html"
    status, out, _ = probjax("cost", "study.toml", *flags)
    result = read_result("out.json")
    assert [each.level for each in result.costs] == [0.8, 0.9, 0.99, 0.999]
    exact = (40**2 + 100 * (4 + 0.5 * norm.ppf([0.8, 0.9, 0.99])) ** 2) ** 0.5
    assert [each.objective for each in result.costs[:3]] == pytest.approx(exact, abs=0.1)
    assert result.costs[3].status == "infeasible"  # It would take 68.4 bar.
    assert (status, result.costs[1].objective) == (0, result.objective)
    assert "99.9 %" in out
    assert "What a higher level costs" in Path("out.html").read_text("utf-8")


@pytest.mark.slow
def test_a_file_whose_own_pressure_fails_leads_to_one_that_holds(probjax):
    header = ["Node", "Pressure (barg)", "Demand", "Minimum pressure (barg)", "MAOP (barg)"]
    save("nodes.csv", [header, ["in", 50, "", "", 70], ["a", "", 0, "", ""], ["b", "", 4, 40, ""]])
    arcs = [["in", "a", "compressor", "", 1.05], ["a", "b", "pipe", 100, ""]]
    save("pipes.csv", [["from", "to", "kind", "resistance", "ratio"], *arcs])
    _, _, err = probjax("init", "nodes.csv", "pipes.csv", "--quiet")
    assert "With the file's own settings, 1 limit is broken" in err
    text = Path("nodes.toml").read_text("utf-8")
    assert '"in-a" = 1.05  # as in the network file' in text
    head, goal = text.split("# [optimize]")
    goal = goal.split("\n\n")[0].replace("\n# ", "\n")
    Path("nodes.toml").write_text(head.replace('"papay"', "1") + "[optimize]" + goal, "utf-8")
    assert probjax("run", "nodes.toml", "--no-audit", "-o", "out.json")[0] == 0
    outlet = (41.01325**2 + 100 * (4 + 0.2 * norm.ppf(0.9)) ** 2) ** 0.5
    assert read_result("out.json").objective == pytest.approx(outlet / 1.05, abs=0.03)


def test_init_takes_tables_and_a_record_in_any_order(probjax):
    save("a.csv", [row[:2] + row[3:] for row in NODES])
    save("b.csv", PIPES)
    save("days.csv", [["day", 2, 3], [1, 2, 3], [2, 4, 5]])
    status, _, err = probjax("init", "days.csv", "b.csv", "a.csv", "--unit", "m3/h", "--quiet")
    assert (status, err) == (0, "")
    assert 'history = "days.csv"' in Path("days.toml").read_text("utf-8")
    assert Study("days.toml").network.load.tolist() == pytest.approx([0, 3 * KG_S, 4 * KG_S])


def test_the_files_of_init(tmp_path):
    book = workbook(tmp_path / "grid.xlsx", Nodes=NODES, Pipes=PIPES, Loads=DAYS)
    found = read_files([book], Options())
    assert (found.files, found.record.path) == ({"network": book}, Path(f"{book}#Loads"))
    parts = {"x": PIPES, "y": [["day", 2, 3], [1, 1, 30], [2, 2, 40]], "z": NODES}
    files = [workbook(tmp_path / f"{name}.xlsx", Sheet1=rows) for name, rows in parts.items()]
    with pytest.warns(UserWarning, match="states no unit, and was read in m³/h"):
        found = read_files(files, Options())
    assert found.files == {"nodes": files[2], "pipes": files[0]}
    assert found.record.history.loads[1, 1] == pytest.approx(40 * KG_S)


def test_a_remedy_of_init_is_one_of_its_flags(probjax):
    save(
        "pipes.csv",
        [["from", "to", "resistance"], ["plant", "town", "1,500"], ["town", "brewery", 1]],
    )
    files = CASES / "thousands/nodes.csv", "pipes.csv"
    status, _, err = probjax("init", *files)
    assert (status, '--decimal "." or --decimal ","' in err) == (2, True)
    assert probjax("init", *files, "--decimal", ",", "--gauge")[0] == 0
    network = Study("nodes.toml").network
    assert (network.arcs[0].resistance, network.operation.pressure) == (1.5, {"plant": 61.01325})


@pytest.mark.skipif(sys.platform == "win32", reason="It has no such signal")
def test_ctrl_c_while_jax_loads_is_clean():
    # A job in the background inherits an ignored signal, unlike one in a terminal.
    start = "import os, signal, sys\nsignal.signal(signal.SIGINT, signal.SIG_DFL)\n"
    start += "os.execv(sys.argv[1], sys.argv[1:])"
    command = [sys.executable, "-X", "importtime", "-m", "probjax", "run", "--no-cache"]
    with subprocess.Popen(
        [sys.executable, "-c", start, *command], stderr=subprocess.PIPE, text=True
    ) as process:
        next(line for line in process.stderr if " jax." in line)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == -signal.SIGINT
