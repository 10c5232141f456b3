import pickle
from dataclasses import asdict, replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from probjax import InputError
from probjax.gas import Arc, Gas, Network, Node, Simulator
from probjax.gas.atmosphere import air_pressure
from probjax.gas.compressibility import (
    check_law,
    law_warnings,
    suitable_law,
    virial,
)
from probjax.gas.properties import changed_gas

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NATURAL = ("Methane", "Ethane", "Propane", "Nitrogen", "CarbonDioxide")
COMPOSITIONS = {
    "methane": (1, 0, 0, 0, 0),
    "h_gas": (0.91, 0.05, 0.01, 0.015, 0.015),
    "l_gas": (0.82, 0.03, 0.005, 0.135, 0.01),
    "biomethane": (0.965, 0, 0, 0.01, 0.025),
}
FILES = Gas(18.5674, 273.15, 0.785, 45.93, 188.55, calorific_value=36.45)  # As in GasLib-40.


def coolprop(name, hydrogen):
    library = pytest.importorskip("CoolProp.CoolProp")
    shares = dict(zip(NATURAL, np.multiply(COMPOSITIONS[name], 1 - hydrogen), strict=True))
    shares = {key: share for key, share in (shares | {"Hydrogen": hydrogen}).items() if share}
    state = library.AbstractState("HEOS", "&".join(shares))
    state.set_mole_fractions(list(shares.values()))
    state.specify_phase(library.iphase_supercritical_gas)

    def at(bar, kelvin):
        state.update(library.PT_INPUTS, 1e5 * bar, kelvin)
        return state

    return at


def test_the_air_is_the_standard_atmosphere():
    heights = np.array([-500, 0, 1000, 3000])
    assert_allclose(air_pressure(heights), [1.07478, 1.01325, 0.89875, 0.70109], atol=5e-5)


def test_gas_loses_gauge_pressure_on_its_way_down():
    load = 60 * 0.805 / 3600
    nodes = (Node("station", height=100), Node("street", load=load))
    pipe = Arc("main", "station", "street", length=800, diameter=0.1, roughness=1e-4)
    fixed = {"station": 0.023 + air_pressure(100)}
    state = Simulator(Network(nodes, (pipe,)), fixed, friction="colebrook")()
    assert_allclose(1e3 * (state.pressure[1] - air_pressure(0)), 14.4, atol=0.05)


@pytest.mark.parametrize(
    "gas",
    [
        lambda: Gas(molar_mass=2.016),
        lambda: Gas(norm_density=0.0899),
        lambda: Gas(molar_mass=2.016, norm_density=0.0899),
        lambda: Gas(hydrogen=1),
        lambda: replace(FILES, molar_mass=2.016),
        lambda: changed_gas(FILES, {"molar_mass": 2.016}),
        lambda: changed_gas(FILES, {"name": "hydrogen"}),
        lambda: pickle.loads(pickle.dumps(Gas(**asdict(Gas.named("hydrogen"))))),
    ],
)
def test_hydrogen_keeps_nothing_of_natural_gas(gas):
    gas = gas()
    assert_allclose([gas.molar_mass, gas.norm_density, gas.hydrogen], [2.016, 0.08988, 1], 1e-3)
    assert_allclose([gas.critical_pressure, gas.critical_temperature], [12.96, 33.15], 1e-3)
    assert_allclose([gas.calorific_value, gas.isentropic_exponent], [12.745, 1.41], 2e-3)
    assert_allclose(gas.viscosity, 8.5e-6, 0.03)


def test_stated_values_stay():
    assert asdict(replace(FILES, temperature=290)) == asdict(FILES) | {"temperature": 290}
    assert (FILES.molar_mass, FILES.norm_density) == (18.5674, 0.785)
    assert replace(Gas(molar_mass=2.016, viscosity=9e-6), temperature=300).viscosity == 9e-6
    assert changed_gas(FILES, {}) == FILES
    assert changed_gas(FILES, {"name": "methane"}).temperature == 273.15


def test_a_natural_gas_keeps_the_typical_values_that_still_fit():
    with pytest.warns(UserWarning, match="keeps norm_density = 0.805, which is 6% off"):
        assert asdict(Gas(molar_mass=17)) == asdict(Gas()) | {"molar_mass": 17}
    assert_allclose(changed_gas(Gas(), {"molar_mass": 17}).norm_density, 0.760, 1e-3)
    methane = Gas(molar_mass=16.043)
    assert_allclose([methane.norm_density, methane.critical_temperature], [0.7175, 200], 1e-3)


def test_a_blend_can_be_blended_anew():
    twice = replace(replace(FILES, hydrogen=0.6), hydrogen=0.2)
    assert asdict(twice) == pytest.approx(asdict(replace(FILES, hydrogen=0.2)))
    assert asdict(replace(twice, hydrogen=0)) == pytest.approx(asdict(FILES))
    assert_allclose(twice.calorific_value, 0.8 * 36.45 + 0.2 * 12.745, 2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"molar_mass": 2.016, "norm_density": 0.805}, "conflict.*0.08989"),
        ({"molar_mass": 2.016, "critical_temperature": 200}, "conflict.*33.1"),
        ({"molar_mass": 2.016, "calorific_value": 40}, "conflict.*12.7"),
        ({"molar_mass": 18, "hydrogen": 1}, "conflict"),
        ({"molar_mass": 2.016, "hydrogen": 0}, "conflict"),
        ({"molar_mass": 0.018}, "kg/kmol"),
        ({"hydrogen": 20}, "0.2 for 20 %"),
        ({"name": "hydrogn"}, "Did you mean 'hydrogen'"),
        ({"name": "hydrogen", "molar_mass": 18}, "conflict"),
        ({"name": "hydrogen", "hydrogen": 0.2}, "named after its other gas"),
        ({"density": 0.8}, "norm_density"),
    ],
)
def test_conflicts_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        changed_gas(Gas(), changes)


def test_calorific_value_of_methane():
    assert_allclose(Gas.named("methane").calorific_value, 39.83, 1e-3)  # 11.064 kWh/m³


@pytest.mark.parametrize("name", COMPOSITIONS)
@pytest.mark.parametrize("hydrogen", [0, 0.2, 0.5, 0.8, 1])
def test_named_gases_against_coolprop(name, hydrogen):
    at, gas = coolprop(name, hydrogen), Gas.named(name, hydrogen)
    assert_allclose(gas.norm_density, at(1.01325, 273.15).rhomass(), 1e-3)
    state = at(0.01, 283.15)
    assert_allclose(gas.isentropic_exponent, state.cpmolar() / state.cvmolar(), 1e-3)
    pressures = np.array([1, 20, 50, 70, 100])
    for kelvin in (263.15, 283.15, 333.15):
        gas = Gas.named(name, hydrogen, kelvin)
        z = [at(bar, kelvin).compressibility_factor() for bar in pressures]
        assert_allclose(virial(gas, pressures), z, 0.004 if hydrogen else 0.015)
        if name == "methane" and hydrogen in (0, 1):
            assert_allclose(gas.viscosity, at(1, kelvin).viscosity(), 0.02)


def test_hydrogen_beyond_the_fit():
    at, gas = coolprop("methane", 1), Gas.named("hydrogen")
    for bar in (150, 200, 350):
        assert_allclose(virial(gas, bar), at(bar, 283.15).compressibility_factor(), 0.003)


def test_the_virial_law_stays_usable_at_any_pressure():
    pressures = np.geomspace(1e-6, 1e4, 200)
    for gas in (Gas(), Gas(hydrogen=0.3), Gas.named("hydrogen")):
        z, slope = jax.jvp(lambda p, gas=gas: virial(gas, p), (pressures,), (np.ones(200),))
        assert (z > 0.6).all()
        assert (z > pressures * slope).all()  # The density rises with the pressure.


def test_each_gas_gets_a_law_that_suits_it():
    nitrogen = Gas(28.01, critical_pressure=33.96, critical_temperature=126.2)
    gases = (Gas(), FILES, Gas(hydrogen=0.1), Gas(molar_mass=2.016), nitrogen)
    assert [suitable_law(gas) for gas in gases] == ["papay"] * 2 + ["virial"] * 3
    assert not any(law_warnings(gas, suitable_law(gas), [np.nan, 100]) for gas in gases)
    assert suitable_law(Gas(molar_mass=44)) is suitable_law(Gas(temperature=15)) is None


@pytest.mark.parametrize("law", ["aga", "papay", "cnga"])
def test_laws_for_natural_gas_refuse_hydrogen(law):
    with pytest.raises(InputError, match='Choose "virial"'):
        check_law(Gas(molar_mass=2.016), law)
    assert "virial" in law_warnings(Gas(molar_mass=2.016), law, 70)[0]


@pytest.mark.parametrize(
    ("gas", "law", "pressure", "words"),
    [
        (Gas(), "aga", [[50, 120]], "up to 75 bar, but the pressure reaches 120"),
        (Gas(), "virial", 300, "up to 150 bar"),
        (Gas(temperature=15), "papay", 50, "kelvin"),
        (Gas(molar_mass=44), "papay", 50, "no natural gas"),
    ],
)
def test_a_law_outside_its_range_warns(gas, law, pressure, words):
    (message,) = law_warnings(gas, law, pressure)
    assert words in message
