"""`probjax run` on several cores, and as several processes on loopback."""

import json
import os
import socket
import subprocess
import sys

import pytest

from probjax import InputError
from probjax.cli import hosts
from tests.studies.small import GAS, NOISE, optimize, write

# Enough work for one process to share it among its cores.
MANY = "[sampling]\nsamples = 65536\nverify = 30_000_000\n"


def run_together(folder, *environments):
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "probjax", "run", "study.toml", "--json", "-o", f"{at}.json"],
            cwd=folder,
            env=os.environ | each,
            stdout=subprocess.PIPE,
            text=True,
        )
        for at, each in enumerate(environments)
    ]
    try:
        outputs = [each.communicate(timeout=400)[0] for each in processes]
    finally:
        for each in processes:
            each.kill()
    assert [each.returncode for each in processes] == [0] * len(processes)
    return outputs


def launched(rank, port):
    """As `srun` sets them, with the first host on loopback."""
    return {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "SLURM_PROCID": str(rank),
        "SLURM_LOCALID": str(rank),
        "JAX_COORDINATOR_ADDRESS": f"127.0.0.1:{port}",
        "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}",
    }


@pytest.mark.slow
def test_cores_and_hosts_give_the_result_of_one_core_and_only_the_first_writes(tmp_path):
    write(tmp_path, GAS, NOISE, MANY, optimize(("pressure.in", 50, 80)))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    first, second = run_together(tmp_path, launched(0, port), launched(1, port))
    assert second == ""
    assert [file.name for file in tmp_path.glob("*.json")] == ["0.json"]
    alone, cores = map(json.loads, run_together(tmp_path, {}, {"JAX_NUM_CPU_DEVICES": "3"}))
    assert alone["objective"] == pytest.approx(61.267, abs=0.03)
    for shared in (json.loads(first), cores):
        assert shared["objective"] == pytest.approx(alone["objective"], rel=1e-7)
        assert shared["verified"] == pytest.approx(alone["verified"], abs=1e-6)


def test_a_batch_script_that_starts_one_process_waits_for_no_other(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "8")
    monkeypatch.delattr(hosts.jax.distributed, "initialize")
    hosts.join_others()
    assert hosts.is_first()


def test_a_launch_without_a_number_is_named(monkeypatch):
    monkeypatch.setenv("JAX_COORDINATOR_ADDRESS", "127.0.0.1:1")
    monkeypatch.setenv("JAX_NUM_PROCESSES", "two")
    with pytest.raises(InputError, match="JAX_NUM_PROCESSES is 'two'"):
        hosts.join_others()
