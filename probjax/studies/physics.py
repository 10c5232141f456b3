"""What a kind of network provides, so that studies of it can be written, simulated and run."""

import abc
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array

from probjax.studies.question import Decision, Question
from probjax.studies.reading.section import Keys, Section
from probjax.studies.reading.settings import RunSettings
from probjax.studies.results.charts import Chart
from probjax.studies.results.layout import Layout
from probjax.studies.results.records import NominalState, Variable
from probjax.studies.running.audit import Audit


class Physics(abc.ABC):
    """One study's network, with its settings. Use `warnings.warn` to tell the user something.

    The constructor reads and checks the physics' own table, `[uncertainty]` and `[limits]`, with
    the defaults of the latest format.

    Attributes:
        table: The name of the table that marks a study of this physics.
        network_type: The class of `network`.
        exports: The suffixes of the files that `export` writes.
        optimize_keys: Those that it reads in `[optimize]`, beside the usual ones.
        study: The whole study file.
        variables: Those of `read_variables`, with units, and with one that stands for several
            expanded.
    """

    table: ClassVar[str]
    network_type: ClassVar[type]
    exports: ClassVar[tuple[str, ...]] = ()
    optimize_keys: ClassVar[tuple[str, ...]] = ()

    network: Any
    variables: Sequence[Variable]

    def __init__(self, study: Section) -> None:
        self.study = study

    @staticmethod
    @abc.abstractmethod
    def format_1(study: Section) -> Keys:
        """The keys under which the latest format asks the question of format 1."""

    @staticmethod
    @abc.abstractmethod
    def starter(files: Sequence[Path], destination: Path, **options: Any) -> str | None:
        """The tables of a first study, or None if these are not its kind of files.

        `options` are the flags of `init` that were given.
        """

    @staticmethod
    @abc.abstractmethod
    def layout(network: Any) -> Layout:
        """A network, as far as a drawing needs it."""

    @abc.abstractmethod
    def state(self, x: Decision | None) -> NominalState:
        """The state as the study is written or, given `x`, at that decision and the mean inputs."""

    def prepare_state(self) -> None:  # noqa: B027
        """Compile what `state` needs for a decision. It is called while a run waits anyway."""

    @abc.abstractmethod
    def question(self, settings: RunSettings) -> Question:
        """The event and the objective. It is asked for only if there is an `[uncertainty]`."""

    def audits(self, settings: RunSettings) -> Iterable[Audit]:
        """The stricter assumptions that apply to this study."""
        return ()

    def charts(self, x: Decision, question: Question, settings: RunSettings) -> Iterable[Chart]:
        """Pictures of a decision, for its result."""
        return ()

    def describe(self) -> Mapping[str, str]:
        """What a reader must know of the study, in plain sentences by topic."""
        return {}

    def export(self, x: Decision, path: Path) -> None:
        """Write the decision for another tool, in the format that the suffix names."""
        raise NotImplementedError

    def changed(self, keys: Keys) -> Self:
        """The same study, with these keys in place of its own."""
        return type(self)(self.study.with_keys(keys))


def by_name(names: Sequence[str], values: np.ndarray | Array) -> Mapping[str, float]:
    """An entry of `NominalState.values`, from an array with one row for each name."""
    return dict(zip(names, np.asarray(values).tolist(), strict=True))
