"""What each command does, and how it ends."""

import importlib
import io
import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import jax

from probjax import plot
from probjax.cli.arguments import as_flags, parser
from probjax.cli.cache import is_about_damage, use_cache
from probjax.cli.hosts import is_first, join_others, without_greetings
from probjax.cli.progress import progress
from probjax.display import printable
from probjax.errors import InputError
from probjax.hardware import all_devices
from probjax.launch import interruptible
from probjax.plot.page import check_report
from probjax.studies import Result, Study
from probjax.studies.results.files import check_destination
from probjax.tuning import tune_process

SUCCESS, NO_SOLUTION, BAD_INPUT = range(3)

_SHARED = ("run", "cost")  # The commands that share their samples among cores and hosts.
_OUT_OF_MEMORY = "The memory ran out. Close other programs, or make the study smaller."


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    arguments = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    jax.config.update("jax_enable_x64", True)
    tune_process()
    worded = as_flags if arguments.command == "init" else str
    try:
        with interruptible(), _plain_warnings(worded):
            if arguments.command in _SHARED:
                join_others()
                arguments.mesh = all_devices()
            use_cache(not arguments.no_cache)
            status = _COMMANDS[arguments.command](arguments)
        sys.stdout.flush()
        return status
    except InputError as error:
        return _refuse(worded(str(error)), arguments)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "memory" not in str(error).lower():
            raise
        return _refuse(_OUT_OF_MEMORY, arguments)
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _refuse(message: str, arguments: Namespace) -> int:
    print(f"error: {printable(message)}", file=sys.stderr)
    if arguments.json and is_first():
        print(json.dumps({"status": "bad_input", "error": message}))
    return BAD_INPUT


def _study(arguments: Namespace) -> int:
    report = getattr(arguments, "report", None)
    if report is not None:
        check_report(report)
    quiet = arguments.quiet or not is_first()
    # Doubts about the files come before the long work.
    with _plain_warnings(), progress(sys.stderr, quiet, "Reading the study"):
        study = Study(arguments.study)
    exports = [path for path in arguments.output if path.suffix.lower() in study.exports]
    results = [path for path in arguments.output if path not in exports]
    for path in results:
        check_destination(path)
    for path in filter(None, [*arguments.output, report]):
        study.check_output(path)
    with progress(sys.stderr, quiet) as announce, without_greetings():
        if arguments.command == "simulate":
            announce("Simulating")
            result = study.simulate()
        else:
            result = study.run(
                seed=arguments.seed,
                samples=arguments.samples,
                progress=announce,
                audit=not arguments.no_audit,
                levels=arguments.levels,
                mesh=arguments.mesh,
            )
    if not is_first():
        return SUCCESS if result.success else NO_SOLUTION
    try:
        for path in results:
            result.save(path)
        for path in exports:
            study.export(result.decision if isinstance(result, Result) else None, path)
        if report is not None and isinstance(result, Result):
            plot.report(result, report)
    except InputError:
        # The work is not lost with the file.
        print(result, file=sys.stderr if arguments.json else sys.stdout)
        raise
    print(result.to_json().rstrip() if arguments.json else result)
    return SUCCESS if result.success else NO_SOLUTION


def _init(arguments: Namespace) -> int:
    from probjax.studies.starter import write_starter

    options = {key: getattr(arguments, key) for key in ("encoding", "decimal", "gauge", "unit")}
    given = {key: value for key, value in options.items() if value is not None}
    with progress(sys.stderr, arguments.quiet) as announce:
        announce("Looking at the network")
        path = write_starter(arguments.files, arguments.output, **given)
    advice = f"Wrote {path}. Put in your own figures, then: probjax run {path}"
    print(json.dumps({"status": "ok", "study": str(path)}) if arguments.json else printable(advice))
    return SUCCESS


def _paper(arguments: Namespace) -> int:
    return importlib.import_module("probjax.cli.paper").run(arguments.json)


_COMMANDS = {"init": _init, "simulate": _study, "run": _study, "cost": _study, "paper": _paper}


@contextmanager
def _plain_warnings(worded: Callable[[str], str] = str) -> Iterator[None]:
    """Show each warning once, as one line, at the end of the block."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("always", UnicodeWarning)
            yield
            sys.stdout.flush()
    finally:
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            if not is_about_damage(message) and is_first():
                print(f"warning: {printable(worded(message))}", file=sys.stderr)
