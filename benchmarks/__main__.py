"""Run the benchmarks: `python -m benchmarks --data FOLDER`."""

import argparse
import dataclasses
import importlib
import importlib.metadata
import json
import os
import platform
import sys
from pathlib import Path
from typing import Any

import jax

from benchmarks.chart import draw
from benchmarks.harness import Options, Row
from probjax.errors import InputError
from probjax.hardware import all_devices, cores

# Whether each topic needs the public networks.
TOPICS = {
    "gas": True,
    "gas_laws": True,
    "gas_scaling": True,
    "transient": True,
    "water": True,
    "water_studies": True,
    "estimation": False,
    "rare_events": True,
    "optimisation": True,
    "streaming": True,
    "commands": True,
    "audits": True,
    "accuracy": False,
    "guarantee": False,
    "reliability": False,
    "solvers": False,
}

_DTYPES = ("float64", "float32")
# These time the command, which always works in float64, or need its precision.
_ONLY_FLOAT64 = (
    "water_studies",
    "commands",
    "audits",
    "accuracy",
    "guarantee",
    "reliability",
    "solvers",
)


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"of {', '.join(TOPICS)} (default: all)")
    parser.add_argument("--data", type=Path, help="the folder that holds gaslib/ and epanet/")
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--dtype", choices=[*_DTYPES, "both"], default="float64")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that all runs")
    parser.add_argument("--profile", action="store_true", help="add each kind of kernel's share")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"), help="a folder")
    return parser


def main() -> int:
    parser = arguments()
    given = parser.parse_args()
    if unknown := [topic for topic in given.topics if topic not in TOPICS]:
        parser.error(f"there is no topic {unknown[0]!r}; choose from {', '.join(TOPICS)}")
    if given.data and not (given.data / "gaslib").is_dir():
        parser.error(f"{given.data} has no folder gaslib; see docs/performance.md")
    # Some topics start processes, which need the same device and room on it.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if given.device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
    all_devices()
    try:
        device = jax.devices(given.device)[0]
    except RuntimeError:
        parser.error("JAX finds no GPU here. Install JAX's CUDA build, or use --device cpu.")
    dtypes = _DTYPES if given.dtype == "both" else (given.dtype,)
    topics, status = given.topics or list(TOPICS), 0
    for dtype in dtypes:
        jax.config.update("jax_enable_x64", dtype == "float64")
        options = Options(given.data or Path(), given.quick, dtype, given.profile)
        status |= run(topics, options, device, given.out / dtype, given.data is not None)
        topics = [topic for topic in topics if topic not in _ONLY_FLOAT64]
    return status


def run(topics: list[str], options: Options, device: Any, out: Path, has_data: bool) -> int:
    rows, broken = [], []
    for topic in topics:
        if TOPICS[topic] and not has_data:
            print(f"{topic}: skipped, as it needs the public networks (--data)", file=sys.stderr)
            continue
        try:
            for row in importlib.import_module(f"benchmarks.{topic}").rows(options):
                print(line(row), flush=True)
                rows.append(row)
        except (InputError, AssertionError, OSError) as error:
            print(f"{topic}: {error}", file=sys.stderr)
            broken.append(topic)
        jax.clear_caches()

    out.mkdir(parents=True, exist_ok=True)
    report = {
        "machine": {
            "device": device.device_kind,
            "cpu": platform.machine(),
            "cores": cores(),
        },
        "versions": {name: importlib.metadata.version(name) for name in ("jax", "numpy", "scipy")},
        "dtype": options.dtype,
        "quick": options.quick,
        "rows": [dataclasses.asdict(row) | {"met": row.met} for row in rows],
    }
    (out / "benchmarks.json").write_text(json.dumps(report, indent=2, default=float))
    draw(rows, out / "benchmarks.png")
    print(f"Wrote benchmarks.json and benchmarks.png to {out}")
    return 1 if broken else 0


def line(row: Row) -> str:
    verdict = ""
    if row.target is not None:
        side = "at most" if row.at_most else "at least"
        verdict = f"  [{side} {row.target:g}: {'met' if row.met else 'MISSED'}]"
    details = (
        f"{name}={value if isinstance(value, str) else format(value, '.4g')}"
        for name, value in row.details.items()
    )
    return (
        f"{row.work} | {row.against}: {row.value:.4g} {row.unit}{verdict}\n    {' '.join(details)}"
    )


if __name__ == "__main__":
    sys.exit(main())
