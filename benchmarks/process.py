"""Running a Python command in a fresh process, and reading its peak memory."""

import json
import os
import subprocess
import sys
from typing import Any

# A child's peak starts at its parent's size, so a small process stands in between.
_BETWEEN = """
import resource, subprocess, sys
done = subprocess.run(sys.argv[1:], stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
sys.exit(done.returncode)
"""


def run_module(words: list[str], **environment: str) -> tuple[Any, float]:
    """The JSON that `python -m WORDS` prints, and its peak memory in GB."""
    done = subprocess.run(
        [sys.executable, "-c", _BETWEEN, sys.executable, "-m", *words],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise AssertionError(f"python -m {' '.join(words)} failed: {done.stdout[:300]}")
    return json.loads(done.stdout), int(done.stderr) / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
