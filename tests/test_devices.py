import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import probjax as pj
from tests.cases import KEY, below, one_pipe


def run_together(*argument_lists):
    script = Path(__file__).with_name("devices.py")
    processes = [
        subprocess.Popen(
            [sys.executable, script, *map(str, each)], stdout=subprocess.PIPE, text=True
        )
        for each in argument_lists
    ]
    try:
        return [json.loads(each.communicate(timeout=400)[0].splitlines()[-1]) for each in processes]
    finally:
        for each in processes:
            each.kill()


@pytest.mark.slow
def test_three_devices_and_two_processes_give_the_answer_of_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    alone, *shared = run_together([1], [3]) + run_together([1, port, 0], [1, port, 1])
    assert [devices for devices, _, _ in shared] == [3, 2, 2]
    for _, status, numbers in shared:
        assert status == "optimal"
        np.testing.assert_allclose(numbers, alone[2], rtol=1e-7)


def test_float32():
    with jax.enable_x64(False):
        estimate = pj.probability(below(3), jnp.ones(3), pj.SphericRadial(4096), key=KEY)
        solution = pj.minimize(jnp.sum, 45.0, pj.ChanceConstraint(one_pipe(), 0.9), key=KEY)
        check = pj.verify(one_pipe(), solution.x, key=KEY)
    assert estimate.value.dtype == solution.x.dtype == np.float32
    assert estimate.value == pytest.approx(0.8413447**3, abs=1e-3)
    assert solution.success
    assert solution.x == pytest.approx(61.26728, abs=0.01)
    assert check.upper - check.lower == pytest.approx(2 * 1.96 * np.sqrt(0.09 / 2e5), rel=0.03)
