"""The Python blocks of each page run, in order, unless marked `<!-- not run -->`."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- not run -->\n)?^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def code_of(page):
    return "\n".join(code for skip, code in BLOCK.findall(page.read_text("utf-8")) if not skip)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):  # as a reader has it
        exec(compile(code_of(page), page.name, "exec"), {"__name__": "page"})


def test_importing_sets_no_global_state_and_loads_no_extra():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import probjax
assert (dict(jax.config.values), dict(os.environ)) == before
assert not {"matplotlib", "pandapipes", "epanet_plus"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # raises if the import has started a backend
"""
    subprocess.run([sys.executable, "-c", script], check=True)
