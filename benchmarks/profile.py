"""Where one call of compiled code spends its time, by kind of kernel."""

import gzip
import json
import re
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import jax

# The first that matches a kernel's name, or the operation that it ends in, is its kind.
_KINDS = {
    "products": "dot",
    "reductions": "reduce",
    "moves": r"copy|transpose|slice|concatenate|gather|scatter|pad|jit\(apply\)",
    "arithmetic": "",
}
_CONTAINERS = re.compile("while|cond|call|jit_")


def kernel_shares(compiled: Any, *arguments: Any) -> dict[str, float | str]:
    """How many kernels run, and each kind's share of their time. A fusion counts as one kind."""
    jax.block_until_ready(compiled(*arguments))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            jax.block_until_ready(compiled(*arguments))
        with gzip.open(next(Path(folder).rglob("perfetto_trace.json.gz"))) as file:
            events = json.load(file)["traceEvents"]
    origins = dict(re.findall(r'%(\S+) = .*op_name="[^"]*?([^"/]*/[^"/]*)"', compiled.as_text()))
    times, calls = Counter(), 0
    for event in events:
        if "hlo_op" in event.get("args", {}) and not _CONTAINERS.match(event["name"]):
            text = f"{event['name']} {origins.get(event['name'], '')}"
            times[next(k for k, mark in _KINDS.items() if re.search(mark, text))] += event["dur"]
            calls += 1
    return {"kernels": calls} | {kind: times[kind] / (times.total() or 1) for kind in _KINDS}
