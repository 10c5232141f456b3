"""What a run keeps for the next, in processes of their own."""

import json
import os
import subprocess
import sys

import pytest
from scipy.stats import norm

from tests.studies.small import optimize, write

# A loop, so that the solver's start depends on the loads. Both pipes together act as φ = 25.
STUDY = """
[gas]
nodes = [{{ name = "in", pressure = 60 }}, {{ name = "a", load = {load} }}]
pipes = [
    {{ from = "in", to = "a", resistance = 100 }},
    {{ from = "in", to = "a", resistance = {other} }},
]
[uncertainty]
std = {std}
[limits]
exit_min = {least}
[sampling]
samples = 8192
verify = 4096
"""


@pytest.mark.slow
def test_other_numbers_reuse_all_code_and_another_network_does_not(tmp_path):
    cache = tmp_path / "cache"

    def run(load=8.0, std=0.5, least=40.0, level=0.9, other=100.0):
        text = STUDY.format(load=load, std=std, least=least, other=other)
        path = write(tmp_path, text, optimize(("pressure.in", 40, 90), level=level))
        before = {file: file.stat().st_ino for file in cache.glob("jit_*")}
        done = subprocess.run(
            [sys.executable, "-m", "probjax", "run", path, "--json"],
            env=os.environ | {"PROBJAX_CACHE": str(cache)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        resistance = (100**-0.5 + other**-0.5) ** -2
        exact = (least**2 + resistance * norm.ppf(level, load, std) ** 2) ** 0.5
        assert json.loads(done.stdout)["objective"] == pytest.approx(exact, abs=0.03)
        return [file.name for file in cache.glob("jit_*") if before.get(file) != file.stat().st_ino]

    assert sum(name.startswith("jit_kept") for name in run()) == 4
    assert run(load=8.5, std=0.6, least=42.0, level=0.95) == []
    damaged = min(cache.glob("jit_kept*"), key=lambda file: file.stat().st_size)
    damaged.write_bytes(b"damaged")
    run()
    assert damaged.stat().st_size > 1000
    assert run(other=64.0)
