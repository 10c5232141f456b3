"""What each command does, and how it ends."""

import importlib
import io
import json
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import jax

from probjax import plot
from probjax.cli.arguments import parser
from probjax.cli.cache import use_cache
from probjax.cli.progress import progress
from probjax.display import printable
from probjax.errors import InputError
from probjax.plot.page import check_report
from probjax.studies import Result, Study
from probjax.studies.results.files import check_destination
from probjax.tuning import tune_process

SUCCESS, NO_SOLUTION, BAD_INPUT = range(3)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    arguments = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    jax.config.update("jax_enable_x64", True)
    tune_process()
    try:
        with _plain_warnings():
            use_cache(not arguments.no_cache)
            status = _COMMANDS[arguments.command](arguments)
        sys.stdout.flush()
        return status
    except InputError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"status": "bad_input", "error": str(error)}))
        return BAD_INPUT
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _study(arguments: Namespace) -> int:
    report = getattr(arguments, "report", None)
    if report is not None:
        check_report(report)
    with _interruptible(), _plain_warnings():  # Doubts about the files come before the long work.
        study = Study(arguments.study)
    exports = [path for path in arguments.output if path.suffix.lower() in study.exports]
    results = [path for path in arguments.output if path not in exports]
    for path in results:
        check_destination(path)
    for path in filter(None, [*arguments.output, report]):
        study.check_output(path)
    with _interruptible(), progress(sys.stderr, arguments.quiet) as announce:
        if arguments.command == "simulate":
            announce("Simulating")
            result = study.simulate()
        else:
            result = study.run(
                seed=arguments.seed,
                samples=arguments.samples,
                progress=announce,
                audit=not arguments.no_audit,
            )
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

    with _interruptible(), progress(sys.stderr, arguments.quiet) as announce:
        announce("Looking at the network")
        path = write_starter(arguments.files, arguments.output)
    advice = f"Wrote {path}. Put in your own figures, then: probjax run {path}"
    print(json.dumps({"status": "ok", "study": str(path)}) if arguments.json else printable(advice))
    return SUCCESS


def _paper(arguments: Namespace) -> int:
    with _interruptible():
        return importlib.import_module("probjax.cli.paper").run(arguments.json)


_COMMANDS = {"init": _init, "simulate": _study, "run": _study, "paper": _paper}


@contextmanager
def _plain_warnings() -> Iterator[None]:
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
            print(f"warning: {printable(message)}", file=sys.stderr)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C end the process at once. Python's own handler waits for compiled code."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
