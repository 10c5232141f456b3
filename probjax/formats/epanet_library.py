"""The EPANET toolkit's C library, called through ctypes.

Several packages install a module named `epanet`, and hide each other. Loading the library by its
file sidesteps that, and lets threads compute side by side.
"""

import ctypes
import importlib.metadata
import os
import platform
import re
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np

from probjax.errors import InputError

_LIBRARY_VARIABLE = "PROBJAX_EPANET"
# Each package that ships the engine, and the file that holds it.
_PROVIDERS = {
    "epanet-plus": r"epanet\.[^/]*(so|pyd)",
    "owa-epanet": r"epanet/(lib)?epanet2\.(so|dylib|dll)",
}
_OLDEST_VERSION = 20300

# What each function writes through its last arguments: int, long, double or string.
_RETURNS = {
    "getbasedemand": "d",
    "getcontrol": "iidid",
    "getcoord": "dd",
    "getcount": "i",
    "getflowunits": "i",
    "getlinkid": "s",
    "getlinknodes": "ii",
    "getlinktype": "i",
    "getlinkvalue": "d",
    "getnodeid": "s",
    "getnodeindex": "i",
    "getnodetype": "i",
    "getnodevalue": "d",
    "getnumdemands": "i",
    "getoption": "d",
    "getpatternindex": "i",
    "getpatternlen": "i",
    "getpatternvalue": "d",
    "getqualinfo": "issi",
    "gettimeparam": "l",
    "getvertex": "dd",
    "getvertexcount": "i",
    "nextH": "l",
    "nextQ": "l",
    "runH": "l",
    "runQ": "l",
    "stepQ": "l",
}
_NUMBERS = {"i": ctypes.c_int, "l": ctypes.c_long, "d": ctypes.c_double}
_TEXT_BYTES = 256
_FIRST_ERROR = 100


class Count(IntEnum):
    NODES, LINKS, CONTROLS = 0, 2, 5


class NodeValue(IntEnum):
    INITIAL, SOURCE, SOURCE_PATTERN, SOURCE_KIND, DEMAND, QUALITY = 4, 5, 6, 7, 9, 12
    MIXING, MIXING_FRACTION, BULK, VOLUME, MAX_VOLUME = 15, 22, 23, 24, 25


class LinkValue(IntEnum):
    DIAMETER, LENGTH, BULK, WALL, FLOW = 0, 1, 6, 7, 8


class Time(IntEnum):
    DURATION, HYDRAULIC_STEP, QUALITY_STEP, PATTERN_STEP, PATTERN_START, REPORT_STEP = range(6)


class Option(IntEnum):
    TOLERANCE, VISCOSITY, EXTRA_TRIALS, DIFFUSIVITY = 2, 13, 14, 18
    BULK_ORDER, WALL_ORDER, TANK_ORDER, LIMIT = 19, 20, 21, 22


class Analysis(IntEnum):
    NONE, CHEMICAL, AGE, TRACE = range(4)


class EngineError(Exception):
    """An error code of the toolkit, in its own words."""


class Project:
    """Calls `EN_name(project, ...)` as `project.name(...)`, and returns what that writes.

    Pass a float wherever the toolkit takes a double.

    Attributes:
        warnings: The warning codes that the engine has returned.
    """

    def __init__(self) -> None:
        self._library, self._handle = library(), ctypes.c_void_p()
        self._library.EN_createproject(ctypes.byref(self._handle))
        self.warnings: set[int] = set()

    def __getattr__(self, name: str) -> Any:
        function, returns = getattr(self._library, f"EN_{name}"), _RETURNS.get(name, "")

        def call(*arguments: Any, optional: bool = False) -> Any:
            found = [
                ctypes.create_string_buffer(_TEXT_BYTES) if kind == "s" else _NUMBERS[kind]()
                for kind in returns
            ]
            code = function(self._handle, *map(_for_c, arguments), *map(ctypes.byref, found))
            if code >= _FIRST_ERROR:
                if optional:
                    return None
                raise EngineError(self.describe(code))
            if code:
                self.warnings.add(code)
            values = [_from_c(each.value) for each in found]
            return values[0] if len(values) == 1 else tuple(values)

        setattr(self, name, call)
        return call

    def node_values(self, what: int) -> np.ndarray:
        values = np.empty(self.getcount(Count.NODES))
        self.getnodevalues(what, values)
        return values

    def link_values(self, what: int) -> np.ndarray:
        values = np.empty(self.getcount(Count.LINKS))
        self.getlinkvalues(what, values)
        return values

    def set_time(self, what: Time, seconds: int) -> None:
        self.settimeparam(what, ctypes.c_long(seconds))

    def describe(self, code: int) -> str:
        text = ctypes.create_string_buffer(_TEXT_BYTES)
        self._library.EN_geterror(code, text, _TEXT_BYTES - 1)
        return _from_c(text.value)


def _for_c(value: Any) -> Any:
    if isinstance(value, float):
        return ctypes.c_double(value)
    if isinstance(value, np.ndarray):
        return value.ctypes.data_as(ctypes.POINTER(ctypes.c_double))
    if isinstance(value, np.integer):
        return int(value)
    return value.encode() if isinstance(value, str) else value


def _from_c(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


@cache
def library() -> ctypes.CDLL:
    """The first engine that loads and is recent enough."""
    problems = []
    for path in _candidates():
        try:
            # Its own functions come first: another copy of EPANET may be loaded under their names.
            engine = ctypes.CDLL(path, getattr(os, "RTLD_DEEPBIND", 0) | ctypes.RTLD_LOCAL)
            version = ctypes.c_int()
            engine.EN_getversion(ctypes.byref(version))
        except (OSError, AttributeError) as error:
            problems.append(f"{path} does not load on this {platform.machine()} machine: {error}. ")
            continue
        if version.value >= _OLDEST_VERSION:
            return engine
        problems.append(f"{path} is older than EPANET 2.3. ")
    raise InputError(
        f"This needs the EPANET engine, from the extra 'water'. {''.join(problems)}"
        'In your clone of probjax, run: pip install -e ".[water]". Where pip finds no wheel, as on '
        "some ARM machines, it needs a C compiler. Or install owa-epanet, or set "
        f"{_LIBRARY_VARIABLE} to the path of any EPANET 2.3 library."
    )


def _candidates() -> list[str]:
    if chosen := os.environ.get(_LIBRARY_VARIABLE):
        return [chosen]
    found = []
    for package, pattern in _PROVIDERS.items():
        for distribution in importlib.metadata.distributions(name=package):
            files = (f for f in distribution.files or () if re.fullmatch(pattern, f.as_posix()))
            found += [str(file.locate()) for file in files]
    return found
