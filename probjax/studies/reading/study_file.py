"""Opening a study file of any format, as one of the latest."""

from collections.abc import Sequence

from probjax.formats.toml import read_toml
from probjax.studies.physics import Physics
from probjax.studies.reading.section import Section, Source

FORMAT = 2
_SHARED_KEYS = ("format", "encoding", "uncertainty", "limits", "optimize", "sampling")


def open_study(source: Source, known: Sequence[type[Physics]]) -> tuple[Section, type[Physics]]:
    """The study's tables, and which of the `known` physics it has."""
    values = read_toml(source.path)
    # Before the keys are checked, as a later format may have others.
    unchecked = Section(values, None, source)
    written = unchecked.integer("format", 1, least=1)
    if written > FORMAT:
        raise unchecked.error(
            "format", f"This probjax reads studies up to format {FORMAT}. Update it."
        )
    study = Section(values, (*_SHARED_KEYS, *(each.table for each in known)), source)
    found = [each for each in known if each.table in study]
    if len(found) != 1:
        tables = " or ".join(f"a [{each.table}]" for each in known)
        raise study.error(None, f"A study has either {tables} table. Give one of them.")
    (physics,) = found
    if written == 1:
        study = study.with_defaults(physics.format_1(study))
    return study, physics
