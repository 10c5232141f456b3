"""A study file, loaded and checked."""

import hashlib
import importlib.metadata
import platform
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from probjax import gas, water
from probjax.errors import InputError, unknown
from probjax.estimators.event import Event
from probjax.formats.text import FilePath
from probjax.formats.writing import check_writable
from probjax.studies.question import Decision, Question
from probjax.studies.reading.section import Source
from probjax.studies.reading.settings import MAX_SAMPLES, MAX_SEED, RunSettings, read_settings
from probjax.studies.reading.study_file import open_study
from probjax.studies.registry import PHYSICS, variant
from probjax.studies.results.records import Audited, Provenance, Variable
from probjax.studies.results.result import Result, Simulation
from probjax.studies.running import job

BUNDLED = Path(__file__).with_name("gaslib-11.toml")

_PACKAGES = ("probjax-flow", "jax", "jaxlib", "numpy", "scipy")


class Study:
    """A network with its settings, uncertainty and limits, as a study file describes them.

    Args:
        path: The study file. Without one, this is the paper's GasLib-11 question.

    Raises:
        InputError: If the study, or a file that it names, cannot be used.
    """

    def __init__(self, path: FilePath | None = None) -> None:
        source = Source(BUNDLED if path is None else Path(path))
        self._warnings: list[str] = []
        with _collecting(self._warnings):
            self._file, physics = open_study(source, PHYSICS)
            source.format = self._file.integer("format", 1)
            physics = variant(physics, self._file)
            self._settings = read_settings(self._file, physics.optimize_keys)
            self._physics = physics(self._file)
        for name, count in Counter(each.name for each in self.variables).most_common(1):
            if count > 1:
                raise self._file.error("optimize.variables", f"{name} is listed twice. Keep one.")
        self._provenance = _provenance(source)
        self._questions: dict[RunSettings, Question] = {}

    def __repr__(self) -> str:
        return f"Study({str(self._file.source.path)!r})"

    @property
    def files(self) -> tuple[Path, ...]:
        """The study file, and all that it reads."""
        return (self._file.source.path, *self._file.source.files.values())

    @property
    def variables(self) -> tuple[Variable, ...]:
        """What `[optimize]` decides."""
        return tuple(self._physics.variables)

    @property
    def network(self) -> gas.Network | water.Network:
        """The network, with what the study overrides."""
        return self._physics.network

    @cached_property
    def event(self) -> Event:
        """That all limits hold, for `probability`, `minimize` and `verify`.

        Its decision is a dictionary by variable, like `Result.decision`. A variable that is left
        out stays at its start. Its outputs are named "pressure.NODE", "flow.ARC" and so on.
        """
        with jax.ensure_compile_time_eval():  # The first use may be under jit, and it is kept.
            question = self._question(self._settings)
        event = question.event

        def by_name(function: Callable[..., Any]) -> Callable[..., ArrayLike]:
            return lambda decision, *rest: function(self._vector(decision), *rest)

        lower, upper = (
            by_name(side) if callable(side) else side for side in (event.lower, event.upper)
        )
        return Event(
            by_name(event.simulate),
            event.distribution,
            lower,
            upper,
            over_time=event.over_time,
            degree=event.degree,
            names=[f"{each.quantity}.{each.name}" for each in question.outputs],
        )

    def simulate(self, decision: Mapping[str, float] | None = None) -> Simulation:
        """The state without uncertainty.

        Args:
            decision: Values of variables. With them, uncertain inputs are at their means.
        """
        messages = list(self._warnings)
        with _collecting(messages):
            state = self._physics.state(None if decision is None else self._vector(decision))
        layout = self._physics.layout(self.network)
        return Simulation(
            self._physics.table,
            state,
            tuple(messages),
            self._provenance,
            layout,
            self._file.source.measures.own_units,
        )

    def run(
        self,
        *,
        seed: int | None = None,
        samples: int | None = None,
        progress: Callable[[str], None] | None = None,
        audit: bool = True,
        levels: Iterable[float] = (),
        mesh: Mesh | None = None,
    ) -> Result:
        """Optimise, verify on fresh samples, and audit. Without `[optimize]`, nothing is decided.

        Args:
            seed: In place of the study's.
            samples: For the estimator, in place of the study's.
            progress: Called with a few words as each stage begins.
            audit: Whether to count the decision again under stricter assumptions.
            levels: Also optimise and verify for each of these, as the result's `costs`.
            mesh: Devices to share the samples among, such as `all_devices()`.
        """
        settings = replace(
            self._settings,
            seed=_override("seed", seed, self._settings.seed, 0, MAX_SEED),
            samples=_override("samples", samples, self._settings.samples, 2, MAX_SAMPLES),
        )
        question = self._question(settings)
        settings = replace(settings, levels=self._levels(levels), mesh=mesh)
        messages = list(self._warnings)
        with _collecting(messages), self._file.about():
            estimator = job.estimator_for(question, settings)
            found = job.run(
                self._physics, question, settings, estimator, progress or (lambda _: None), audit
            )
        provenance = replace(
            self._provenance,
            seed=settings.seed,
            estimator=settings.estimator or question.estimator,
            samples=estimator.samples,
            points=settings.points,
        )
        return Result(
            physics=self._physics.table,
            warnings=tuple(messages),
            provenance=provenance,
            description=self._physics.describe(),
            network=self._physics.layout(self.network),
            own_units=self._file.source.measures.own_units,
            **found,
        )

    def audit(self, decision: Mapping[str, float] | None = None) -> tuple[Audited, ...]:
        """Audit a decision of your own, as `run` does its optimum, and warn in the same way.

        Args:
            decision: Values of variables. One that is left out stays at its start.
        """
        question, x = self._question(self._settings), np.asarray(self._vector(decision))
        with self._file.about():
            return job.audit_only(self._physics, question, self._settings, x)

    @property
    def exports(self) -> tuple[str, ...]:
        """The suffixes of the files that `export` can write for this study."""
        return self._physics.exports

    def export(self, decision: Mapping[str, float] | None, path: FilePath) -> None:
        """Write a decision for another tool: for water, as an EPANET `.inp` file."""
        path = Path(path)
        if path.suffix.lower() not in self.exports:
            offered = f"End it in {' or '.join(self.exports)}" if self.exports else "It has none"
            raise InputError(f"{path} is no kind of file that this study exports. {offered}.")
        self.check_output(path)
        self._physics.export(self._vector(decision), path)

    def check_output(self, path: FilePath) -> None:
        """Raise an `InputError` if a file cannot be written there, or would replace an input."""
        check_writable(path)
        if Path(path).exists() and any(map(Path(path).samefile, self.files)):
            raise InputError(f"{path} is an input of the study. Choose another output file.")

    def _levels(self, levels: Iterable[float]) -> tuple[float, ...]:
        levels = tuple(sorted(set(map(float, levels))))
        if levels and self._settings.level is None:
            raise self._file.error(
                None, "There is no [optimize], so no level has a cost. Add it, with its variables."
            )
        if wrong := [level for level in levels if not 0 < level < 1]:
            raise InputError(f"A level is {wrong[0]:g}. Give one between 0 and 1: 0.9 is 90 %.")
        return levels

    def _question(self, settings: RunSettings) -> Question:
        if "uncertainty" not in self._file:
            raise self._file.error(
                None, "There is no [uncertainty], so nothing is random. Add it, or only simulate."
            )
        if settings not in self._questions:  # One is kept, as it may hold large tables.
            with _collecting(self._warnings):
                self._questions = {settings: self._physics.question(settings)}
        return self._questions[settings]

    def _vector(self, decision: Mapping[str, float] | None) -> Decision:
        starts = {variable.name: variable.start for variable in self.variables}
        for name in decision or {}:
            if name not in starts:
                raise unknown("variable", name, starts)
        return jnp.array(list((starts | dict(decision or {})).values()), dtype=float)


def _override(name: str, given: int | None, usual: int | None, least: int, most: int) -> int | None:
    if given is not None and not (least <= given <= most and given == int(given)):
        raise InputError(f"{name} is {given}. Give a whole number from {least} to {most:,}.")
    return usual if given is None else int(given)


def _provenance(source: Source) -> Provenance:
    inputs, versions = {}, {"python": platform.python_version()}
    for name, path in {source.path.name: source.path, **source.files}.items():
        with path.open("rb") as file:
            inputs[name] = hashlib.file_digest(file, "sha256").hexdigest()
    for package in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package.removesuffix("-flow")] = importlib.metadata.version(package)
    return Provenance(source.path.name, inputs, versions, str(jnp.result_type(float)))


@contextmanager
def _collecting(messages: list[str]) -> Iterator[None]:
    """Keep the warnings that are meant for the user, and then issue every one as usual."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    finally:
        for warning in caught:
            text = str(warning.message)
            if text not in messages:
                is_from_jax = Path(warning.filename).is_relative_to(jax.__path__[0])
                if issubclass(warning.category, UserWarning | UnicodeWarning) and not is_from_jax:
                    messages.append(text)
                warnings.warn(text, warning.category, stacklevel=4)
