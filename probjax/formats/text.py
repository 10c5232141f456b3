"""The one place where the bytes of a user's file become text."""

import codecs
import re
import stat
import warnings
from os import PathLike
from pathlib import Path

from probjax.errors import InputError

FilePath = str | PathLike[str]

MAX_BYTES = 256 * 2**20

# UTF-32 comes first, because its little-endian mark begins like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF document",
}
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)["']""")
_CODE_FENCE = re.compile(r"```\w*(?=\n)")
_WORD_BEYOND_ASCII = re.compile(r"\w{0,20}[^\x00-\x7f]\w{0,20}")


def read_text(path: FilePath, encoding: str | None = None, *, max_bytes: int = MAX_BYTES) -> str:
    """The text of a file, with `\\n` line ends and without a byte-order mark or end padding.

    Args:
        path: The file.
        encoding: The code page of a file that is not Unicode and does not declare one. Without
            it, such a file is read as Windows-1252, and a warning shows what that gave.
        max_bytes: A larger file is refused unread.
    """
    text = _decode(read_bytes(Path(path), max_bytes), encoding, path)
    text = text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if fence := _CODE_FENCE.match(text):
        text = text[fence.end() :].rstrip().removesuffix("```")
    content = text.rstrip("\x00\x1a\n ")
    if "\x00" in content:
        raise InputError(f"{path} holds NUL bytes, so it is not text. Save it as UTF-8 text.")
    if not content.strip():
        raise InputError(f"{path} is empty. Check that it was saved or copied completely.")
    return content + "\n" if "\n" in text[len(content) :] else content


def read_bytes(path: Path, max_bytes: int = MAX_BYTES) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is a folder or a device. Give the path of a file.")
        if status.st_size > max_bytes:
            raise InputError(
                f"{path} has {status.st_size / 2**20:.1f} MiB, and the limit for such a file is "
                f"{max_bytes / 2**20:g} MiB. Check that it is the right file, or split it."
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check its name and its folder.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Check the path and its rights.") from None


def _decode(data: bytes, encoding: str | None, path: FilePath) -> str:
    for signature, what in _NOT_TEXT.items():
        if data.startswith(signature):
            raise InputError(
                f"{path} is {what}, not text. Unpack it, or save a table as .xlsx or as CSV."
            )
    if encoding is not None:
        _check_encoding(encoding, path)
    if marked := _marked_encoding(data):
        return _decode_as(data, marked, path)
    try:
        # Text in a code page is almost never valid UTF-8, whatever the file declares.
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        if error.reason == "unexpected end of data" and not data[: error.start].isascii():
            raise InputError(f"{path} is cut off inside a character. Copy it again.") from None
    if encoding is None and (declaration := _XML_ENCODING.match(data[:200])):
        declared = declaration[1].decode()
        if not declared.lower().startswith(("utf", "us-ascii")):
            encoding = _check_encoding(declared, path)
    if encoding is not None:
        return _decode_as(data, encoding, path)
    text = data.decode("cp1252", errors="backslashreplace")
    if word := _WORD_BEYOND_ASCII.search(text):
        line = text.count("\n", 0, word.start()) + 1
        warnings.warn(
            f"{path} is not UTF-8, and does not say which code page it uses. Read as Windows-1252, "
            f"line {line} has {word[0]!r}. If that is wrong, save the file as UTF-8, or name "
            'its code page, as in encoding = "cp1250".',
            UnicodeWarning,
            stacklevel=3,
        )
        return text
    return _decode_as(data, "utf-8", path)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in a NUL beside every ASCII character.
    start = data[:400].rstrip(b"\x00")
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _check_encoding(encoding: str, path: FilePath) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(
            f"Unknown encoding {encoding!r} for {path}. Use a name such as utf-8, cp1252 or cp1251."
        ) from None
    return encoding


def _decode_as(data: bytes, encoding: str, path: FilePath) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        raise InputError(
            f"{path} is not valid {encoding} at byte {getattr(error, 'start', 0)}: it is cut off, "
            "or in another encoding. Save it again as UTF-8."
        ) from None
