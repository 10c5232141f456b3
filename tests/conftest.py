import os
from pathlib import Path

import jax
import pytest

from probjax.tuning import tune_process

# Workers fill the cores already, and threads of their own would only spin.
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false " + os.environ.get("XLA_FLAGS", "")
os.environ |= {"PROBJAX_CACHE": "off", "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg"}
os.environ["JAX_NUM_CPU_DEVICES"] = "1"
tune_process()
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 1)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_collection_modifyitems(items):
    """Workers take whole files, and finish together if the slowest go first."""
    slowest = ("test_paper.py", "test_notebooks.py", "test_minimize.py", "test_probability.py")
    items.sort(key=lambda item: (*slowest, item.path.name).index(item.path.name))


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """Most tests run for a moment on code that takes seconds to optimise."""
    jax.config.update(
        "jax_disable_most_optimizations", not request.node.get_closest_marker("heavy")
    )
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party networks and reference results, kept beside the clone."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the reference networks in a folder 'shared' beside the clone")
    return folder
