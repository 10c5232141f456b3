"""The one error type for bad input, and what its messages share."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Input that probjax cannot use. The message names the cause and a remedy."""


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with the likeliest intended names."""
    names = [str(each) for each in known]
    by_lower_case = {each.lower(): each for each in names}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=3)
    if close:
        remedy = f"Did you mean {' or '.join(repr(by_lower_case[each]) for each in close)}?"
    elif names:
        remedy = f"Choose from {', '.join(names[:12])}{', ...' if len(names) > 12 else '.'}"
    else:
        remedy = "There is none to choose from; remove it."
    return InputError(f"Unknown {kind} {name!r}. {remedy}")


def listed(names: Iterable[str], most: int = 6) -> str:
    """Names for a message: the first few in quotes, and a count of the rest."""
    names = list(dict.fromkeys(names))
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module.partition('.')[0]}, from the extra '{extra}'. "
            f'In your clone of probjax, run: pip install -e ".[{extra}]"'
        ) from error
