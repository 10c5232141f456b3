"""A main on which water studies have closed forms, and a way to write them."""

from probjax.studies import Study

# Water takes 1.5 hours to the first house and 3 to the second, at 10 L/s.
MAIN = """\
[JUNCTIONS]
first 0 0
second 0 10
[RESERVOIRS]
works 50
[PIPES]
a works first 1718.873 200 130
b first second 1718.873 200 130
[OPTIONS]
UNITS LPS
"""
BOOSTER = '[optimize]\nlevel = 0.9\nvariables = [{ name = "booster.first", min = 0, max = 2 }]\n'


def water_study(folder, text, network=MAIN, format=2):
    """`text` continues the table [water]."""
    (folder / "net.inp").write_text(network)
    (folder / "study.toml").write_text(f'format = {format}\n[water]\nnetwork = "net.inp"\n{text}')
    return Study(folder / "study.toml")
