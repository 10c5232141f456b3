"""A network with closed-form answers: each exit hangs on the entry by a pipe of its own.

So p_a² = 60² − 100·q_a² and p_b² = 60² − q_b².
"""

from probjax.studies import Study

GAS = """
[gas]
nodes = [
    { name = "in", pressure = 60, x = 0, y = 0 },
    { name = "a", load = 4, pressure_min = 40, x = 1, y = 1 },
    { name = "b", load = 10, pressure_min = 40, pressure_max = 70 },
]
pipes = [
    { name = "to_a", from = "in", to = "a", resistance = 100, flow_max = 9 },
    { name = "to_b", from = "in", to = "b", resistance = 1 },
]
"""
NOISE = "[uncertainty]\nstd = 0.5\ncorrelation = 0.8\n"


def write(folder, *parts):
    path = folder / "study.toml"
    path.write_text("\n".join(parts), encoding="utf-8")
    return path


def study(folder, *parts):
    return Study(write(folder, *parts))


def optimize(*variables, level=0.9, objective="sum"):
    rows = ", ".join(
        f'{{ name = "{name}", min = {low}, max = {high} }}' for name, low, high in variables
    )
    return f'[optimize]\nlevel = {level}\nobjective = "{objective}"\nvariables = [{rows}]\n'
