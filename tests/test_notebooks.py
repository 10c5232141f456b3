"""Each notebook asserts its own results, and runs here in a real kernel, from an empty folder."""

from pathlib import Path

import pytest

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_was_saved_with_its_pictures(path, tmp_path, monkeypatch, request):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(path, 4)
    if any("GASLIB" in cell.source for cell in notebook.cells):
        monkeypatch.setenv("GASLIB", str(request.getfixturevalue("shared") / "data/gaslib"))
    saved = pictures(notebook)
    nbclient.NotebookClient(notebook, timeout=900).execute()
    assert pictures(notebook) == saved > 0
