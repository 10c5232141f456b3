"""TOML, bounded in size and depth, with advice for the slips of hand-typed files."""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from probjax.errors import InputError
from probjax.formats.text import FilePath, read_text
from probjax.formats.workbook import is_workbook, split_sheet

MAX_BYTES = 4 * 2**20
MAX_DEPTH = 32

_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*""")
_STRING_OR_ODD_SPACE = re.compile(f"({_STRING_OR_COMMENT.pattern})|[\u00a0\u202f\u200b\u3000]")
_LONG_KEY = re.compile(rf"(?:\.[^.,=\n]*+){{{MAX_DEPTH}}}")
_ADVICE = (
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point, and no thousands separator."),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "Write a digit on both sides of a decimal point."),
    (r"[“”„‘’]", 'Use straight quotes (").'),
    (r'"[^"]*\\', "Write paths with / in place of \\."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[-+]?[\d.]+\s*%", "Write a share as a fraction: 0.9 for 90 %."),
    (r"=\s*[-+]?[\d.]+\s+[^\s#,}\]]", 'Put a number with its unit in quotes: "22 mbarg".'),
    (r"^\s*[^\"'=#]*[^\x00-\x7f][^\"'=#]*=", "Put quotes round a name with special letters."),
    (r"=\s*(?!true|false|inf)[^\W\d]", "Put quotes round text."),
)


def read_toml(path: FilePath) -> dict[str, Any]:
    """The tables of a TOML file."""
    if is_workbook(path):
        raise InputError(f"{path} is not a study file (TOML). Write one with: probjax init {path}")
    text = read_text(path, max_bytes=MAX_BYTES)
    text = _STRING_OR_ODD_SPACE.sub(lambda match: match[1] or " ", text)
    _check_depth(text, path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _explained(error, text, path) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} has a value that is too long or too deep. Shorten it.") from None


def quoted_path(file: Path, destination: Path) -> str:
    """The way to `file` from the folder of `destination`."""
    file, sheet = split_sheet(file)
    try:
        path = Path(os.path.relpath(file.resolve(), destination.parent.resolve()))
    except ValueError:  # On another drive.
        path = file.resolve()
    return quoted(path.as_posix() + ("" if sheet is None else f"#{sheet}"))


def quoted(text: str) -> str:
    """JSON's escapes are TOML's too."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def commented(text: str) -> str:
    return "".join(f"# {line}\n" for line in text.rstrip("\n").split("\n"))


def _check_depth(text: str, path: FilePath) -> None:
    bare = _STRING_OR_COMMENT.sub("", text)
    depth = 0
    for bracket in re.finditer(r"[\[\]{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_DEPTH:
            break
    if depth > MAX_DEPTH or _LONG_KEY.search(bare):
        raise InputError(f"{path} nests more than {MAX_DEPTH} deep. Check that it is a study file.")


def _explained(error: tomllib.TOMLDecodeError, text: str, path: FilePath) -> InputError:
    cause = str(error).partition(" (at ")[0]
    if text.lstrip().startswith(("<", "{", "[TITLE]")):
        return InputError(
            f"{path} is not a study file (TOML). For a network, write one with: probjax init {path}"
        )
    place = re.search(r"at line (\d+)", str(error))
    if place is None:
        return InputError(
            f"{path} is cut off, or a bracket or a quote is never closed ({cause}). Complete it."
        )
    line = text.split("\n")[int(place[1]) - 1].strip(" \t")[:120]
    advice = next((advice for pattern, advice in _ADVICE if re.search(pattern, line)), None)
    if "twice" in cause or "overwrite" in cause:
        advice = "Give each key and each table once."
    advice = advice or "Write `key = value` lines under `[table]` headings."
    return InputError(f"{path}, line {place[1]}: {cause} in `{line}`. {advice}")
