"""The gas itself."""

from dataclasses import dataclass, fields

from probjax.errors import InputError
from probjax.gas.checks import check_numbers


@dataclass(frozen=True)
class Gas:
    """The gas, which is the same everywhere. The defaults are a typical natural gas.

    Attributes:
        molar_mass: kg/kmol.
        temperature: K.
        norm_density: kg/m³ at norm conditions; converts norm volumes to mass.
        critical_pressure: Pseudocritical pressure in bar.
        critical_temperature: Pseudocritical temperature in K.
        viscosity: Pa·s.
        isentropic_exponent: For compressor power.
    """

    molar_mass: float = 18.0
    temperature: float = 283.15
    norm_density: float = 0.805
    critical_pressure: float = 46.0
    critical_temperature: float = 200.0
    viscosity: float = 1.1e-5
    isentropic_exponent: float = 1.3

    def __post_init__(self) -> None:
        check_numbers(self, "The gas", positive=[each.name for each in fields(self)])
        if self.isentropic_exponent <= 1:
            raise InputError("The gas needs an isentropic_exponent above 1, such as 1.3.")

    @property
    def specific_constant(self) -> float:
        """The specific gas constant in J/(kg·K)."""
        return 8314.462618 / self.molar_mass
