"""`probjax paper`: the paper's tables beside ours."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import jax

from probjax.hardware import cores
from probjax.paper import tables
from probjax.paper.tables import Table

_TITLES = {
    "example1": "Example 1: one pipe",
    "example2": "Example 2: two pipes",
    "example3": "Example 3: contamination in one pipe, at all times",
    "gaslib11": "GasLib-11, with probabilities at the deterministic bounds",
    "water": "Water network, with probabilities at the deterministic bounds",
}
_PROBABILITIES = {
    "mc": "Monte Carlo",
    "kde": "KDE, multivariate rule",
    "kde_univariate": "KDE, univariate rule",
    "srd": "Spheric-radial",
}
_BOUNDS = {
    "deterministic": "Deterministic bounds",
    "optimum": f"Optimum at level {tables.LEVEL}",
    "optimum_kde": "  with the paper's KDE",
    "optimum_kkt": "  from its KKT system",
}
_CHECKS = {
    "route_gap": "Gap between those two",
    "derivative_error": "d/d(bounds): hand vs autodiff",
    "inlet_derivative_error": "d/d(inlet): hand vs autodiff",
}
_NOTES = {
    "example2": "The paper's KDE figures for gas fit the univariate rule, not the one it states.",
    "gaslib11": "The paper took about 20 minutes for one run.",
    "water": "The paper's probabilities here do not follow from its text; see docs/paper.md.",
}


def run(as_json: bool) -> int:
    def work(name: str) -> Table:
        table = tables.table(name, jax.random.key(0))
        print(f"{name}: done in {table['seconds']:.1f} s", file=sys.stderr)
        return table

    # Most of the time goes into compiling, which threads do side by side. The slowest start first.
    names = list(tables.CASES)[::-1]
    with ThreadPoolExecutor(min(cores(), len(names))) as pool:
        done = dict(zip(names, pool.map(work, names), strict=True))
    results = {name: done[name] for name in tables.CASES}
    print(json.dumps(results, indent=2) if as_json else "\n\n".join(map(_text, results.items())))
    return 0 if all(table["converged"] for table in results.values()) else 1


def _text(named: tuple[str, Table]) -> str:
    name, table = named
    paper, rows = table["paper"], [("", "paper", "probjax")]
    for key, label in _PROBABILITIES.items():
        if key in table:
            rows.append(
                (label, f"{paper[key]:.2%}" if key in paper else "", _probability(table, key))
            )
    for key, label in _BOUNDS.items():
        if key in table:
            ours = " ".join(f"{bound:.4f}" for bound in table[key])
            if key == "optimum":
                ours += f"  (verified {table['optimum_verified']:.2%})"
            rows.append((label, " ".join(map(str, paper.get(key, []))), ours))
    rows += [(label, "", f"{table[key]:.1e}") for key, label in _CHECKS.items() if key in table]
    lines = [f"{_TITLES[name]}  [{table['seconds']:.1f} s]"]
    lines += [f"  {label:<31}{theirs:<20}{ours}" for label, theirs, ours in rows]
    if name in _NOTES:
        lines.append(f"  {_NOTES[name]}")
    if not table["converged"]:
        lines.append("  An optimisation did not converge, so these bounds are not an optimum.")
    return "\n".join(lines)


def _probability(table: Table, key: str) -> str:
    if key == "srd":
        return f"{table[key]:.4%}  (standard error {100 * table['srd_stderr']:.1g} points)"
    runs = table["runs"][key]
    low, high = runs["interval"]
    return f"{table[key]:.2%}  ({len(runs['values'])} runs; 95 % interval {low:.2%} to {high:.2%})"
