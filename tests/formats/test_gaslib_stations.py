import math

import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from probjax import InputError
from probjax.formats.gaslib_stations import read_gaslib_stations


def coefficients(name, *values):
    return "".join(f'<{name}_coeff_{k + 1} value="{x}"/>' for k, x in enumerate(values))


FUEL = coefficients("energy_rate_fun", 100, 2, 0.001)
TURBINE = coefficients("power_fun", 1000, 1, 0, -10, 0, 0, 0, 0, 0)
MOTOR = coefficients("power_fun", 1000, 1, 0.01)
STEAM = '<powerMin value="200"/><powerMax unit="MW" value="3"/>'
DRIVE = f'<gasTurbine id="d">{FUEL}{TURBINE}</gasTurbine>'
CONFIGURATIONS = """<configurations><configuration confId="1">
<stage stageNr="2"><compressor id="p"/></stage><stage stageNr="1"><compressor id="t"/></stage>
</configuration></configurations>"""
CS = f"""<compressorStations><compressorStation id="s"><compressors>
<turboCompressor id="t" drive="d"><speedMin value="5000"/><speedMax value="10000"/>
{coefficients("n_isoline", 0, 0, 5e-7, 0, 0, 0, -2, 0, 0)}
{coefficients("eta_ad_isoline", 0.8, *[0] * 8)}
{coefficients("surgeline", 0, 0, 30)}{coefficients("chokeline", 0, 0, 2)}</turboCompressor>
<pistonCompressor id="p" drive="d"><speedMin value="100"/><speedMax value="300"/>
<operatingVolume value="0.5"/><maximalTorque value="0"/><maximalCompressionRatio value="2"/>
<adiabaticEfficiency value="0.9"/></pistonCompressor>
</compressors><drives>{DRIVE}</drives>{CONFIGURATIONS}</compressorStation></compressorStations>"""


def read(folder, text=CS, scn=None):
    (folder / "a.cs").write_text(text)
    return read_gaslib_stations(folder / "a.cs", scn)["s"]


def test_stages_follow_their_numbers(tmp_path):
    (turbo,), (piston,) = read(tmp_path).configurations["1"]
    assert turbo.head(2, 8000) == pytest.approx(24)
    assert (piston.volume, piston.ratio_max, piston.torque_max) == (0.5, 2, math.inf)


def test_without_configurations_each_machine_runs_alone(tmp_path):
    assert list(read(tmp_path, CS.replace(CONFIGURATIONS, "")).configurations) == ["t", "p"]


@pytest.mark.parametrize(
    ("tag", "attributes", "body", "least", "most", "power", "fuel"),
    [
        ("gasTurbine", "", TURBINE, 0, 900, 1000, 3100),
        ("gasDrivenMotor", "", MOTOR, 0, 1200, 1000, 3100),
        ("electricMotor", "", MOTOR, 0, 1200, 1000, 3100),
        ("electricMotor", "", TURBINE, 0, 900, 1000, 3100),
        ("steamTurbine", 'explicit="true"', STEAM, 200, 3000, 1000, 3100),
        ("steamTurbine", 'explicit="false"', STEAM, 200, 3000, 3100, 1000),
    ],
)
def test_every_kind_of_drive(tmp_path, tag, attributes, body, least, most, power, fuel):
    text = CS.replace(DRIVE, f'<{tag} id="d" {attributes}>{FUEL}{body}</{tag}>')
    drive = read(tmp_path, text).configurations["1"][0][0].drive
    found = [drive.power_min, drive.power_max(100, 293.15), drive.fuel(jnp.array(float(power)))]
    assert_allclose(found, [least, most, fuel])


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ("", 280.15),
        ('<compressorStation id="s"><ambientTemperature value="300"/></compressorStation>', 300),
    ],
)
def test_the_nomination_gives_the_ambient_temperature(tmp_path, own, expected):
    scn = tmp_path / "a.scn"
    scn.write_text(f'<scenario><ambientTemperature unit="Celsius" value="7"/>{own}</scenario>')
    assert read(tmp_path, scn=scn).ambient_temperature == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('id="t" drive="d"', 'id="t" drive="e"', "a.cs: compressorStation 's': Unknown drive"),
        ('<compressor id="p"/>', '<compressor id="q"/>', "Unknown compressor in a config"),
        ("surgeline_coeff_2", "surge", "<surgeline_coeff_2> is missing"),
        ('pistonCompressor id="p"', 'pistonCompressor id="t"', "named 't'"),
        ("gasTurbine", "windmill", "Unknown kind of drive"),
        ("compressorStations", "network", r"Give a GasLib \.cs file"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, CS.replace(old, new))


def test_gaslibs_piston_drive_meets_its_measured_points(shared):
    stations = read_gaslib_stations(shared / "data" / "gaslib" / "GasLib-582.cs")
    ((piston, _),) = stations["compressorStation_5"].configurations["config_3"]
    assert_allclose(piston.drive.fuel(jnp.array([5250.0, 7000, 8750])), [15997, 20621, 25329])
