"""XML from untrusted files: no entities, bounded in size and depth, and without namespaces."""

from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from probjax.errors import InputError
from probjax.formats.text import FilePath, read_text

MAX_BYTES = 128 * 2**20
MAX_DEPTH = 64
MAX_ELEMENTS = 2_000_000

# Expat's codes for: no element found, unclosed token, partial character, unclosed CDATA.
_CUT_OFF = (3, 5, 6, 20)


def read_xml(path: FilePath, encoding: str | None = None) -> Element:
    """The root of an XML file. Names lose their namespaces, and attribute values their padding."""
    text = read_text(path, encoding, max_bytes=MAX_BYTES)
    document = text.lstrip()
    if text.count("<") - text.count("</") > MAX_ELEMENTS:
        raise InputError(f"{path} has more than {MAX_ELEMENTS:,} elements. Give a smaller file.")
    parser = DefusedXMLParser(target=_Builder(path), encoding="utf-8")
    try:
        parser.feed(document.encode())
        return parser.close()
    except DefusedXmlException:
        raise InputError(
            f"{path} declares XML entities, which are never expanded. "
            "Remove the <!DOCTYPE>, and write the values out."
        ) from None
    except ParseError as error:
        line = error.position[0] + text.count("\n", 0, len(text) - len(document))
        if error.code in _CUT_OFF:
            raise InputError(
                f"{path} is cut off: it ends in line {line}, with elements still open. "
                "Copy or download it again."
            ) from None
        cause = str(error).partition(":")[0]
        raise InputError(
            f"{path}, line {line}: this is not valid XML ({cause}). "
            "Mend that line, or check that this is the right file."
        ) from None


class _Builder(TreeBuilder):
    def __init__(self, path: FilePath) -> None:
        super().__init__()
        self._path = path
        self._depth = 0

    def start(self, tag: Any, attributes: dict[Any, Any], /) -> Element:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise InputError(
                f"{self._path} nests elements more than {MAX_DEPTH} deep. "
                "Check that it is the right file."
            )
        plain = {_local(name): value.strip() for name, value in attributes.items()}
        return super().start(_local(tag), plain)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(_local(tag))


def _local(name: str) -> str:
    return name.rpartition("}")[2]
