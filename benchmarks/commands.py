"""Whole commands in a fresh process, from an empty compilation cache and from a full one."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.compressors import CORRELATION, LEVEL, STD
from benchmarks.harness import Options, Row, check_agreement, timed

_STUDY = """format = 1
gas = {{ network = {net}, nomination = {scn}, compressibility = 0.9, pressure.source_1 = 70.0 }}
uncertainty = {{ relative_std = {std}, correlation = {correlation} }}
limits.exit_min = 30.0
optimize = {{ level = {level}, variables = [{variables}] }}
"""


def rows(options: Options) -> Iterator[Row]:
    files = {
        ending: json.dumps(str((options.data / "gaslib" / f"GasLib-40.{ending}").resolve()))
        for ending in ("net", "scn")
    }
    variables = ", ".join(
        f'{{ name = "ratio.compressorStation_{number}", min = 1.0, max = 1.5 }}'
        for number in (1, 3, 6)
    )
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder, "study.toml")
        study.write_text(
            _STUDY.format(
                **files, std=STD, correlation=CORRELATION, level=LEVEL, variables=variables
            )
        )
        row, result = _cold_and_cached("probjax run, GasLib-40", ["run", str(study)], 15, folder)
        check_agreement(list(result["decision"].values()), [1, 1, 1.1192], 2e-3, "GasLib-40")
        yield row
        if not options.quick:
            yield _cold_and_cached("probjax paper", ["paper"], 60, folder)[0]


def _cold_and_cached(work: str, words: list[str], target: float, folder: str) -> tuple[Row, Any]:
    environment = os.environ | {"PROBJAX_CACHE": str(Path(folder, words[0]))}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def run() -> Any:
        command = [sys.executable, "-m", "probjax", *words, "--json"]
        return json.loads(
            subprocess.run(command, check=True, capture_output=True, env=environment).stdout
        )

    (cold, result), (cached, _) = timed(run), timed(run)
    return Row(work, "cold start", cold, target, True, "s", {"cached_s": cached}), result
