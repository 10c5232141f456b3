"""The Hock-Schittkowski problems, beside SLSQP and IPOPT with exact derivatives."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks import hock_schittkowski
from benchmarks.harness import Options, Row
from benchmarks.hock_schittkowski import EXAMPLES, Example, is_solved
from probjax.errors import require

Outcome = tuple[np.ndarray, bool, int]


def rows(options: Options) -> Iterator[Row]:
    numbers = [n for n, each in EXAMPLES.items() if each.start.size == 2 or not options.quick]
    for name, solver in {"probjax": _ours, "SLSQP": _slsqp, "IPOPT": _ipopt}.items():
        outcomes = {number: solver(number) for number in numbers}
        reached = {n for n, (x, _, _) in outcomes.items() if is_solved(EXAMPLES[n], x)}
        claimed = {n for n, (_, success, _) in outcomes.items() if success}
        details = {
            "reached": len(reached),
            "success_elsewhere": str(sorted(claimed - reached)),
            "no_success": str(sorted(set(numbers) - claimed)),
            "median_evaluations": float(np.median([each[2] for each in outcomes.values()])),
        }
        work = f"of {len(numbers)} Hock-Schittkowski problems, solved with success"
        yield Row(work, name, len(reached & claimed), unit="", details=details)


def _ours(number: int) -> Outcome:
    solution = hock_schittkowski.solve(number)
    return np.asarray(solution.x), bool(solution.success), int(solution.steps)


def _symbols(problem: Example) -> tuple[Any, ...]:
    casadi: Any = require("casadi", "benchmarks")
    x = casadi.SX.sym("x", problem.start.size)
    return casadi, x, *problem.formulas(casadi, *casadi.vertsplit(x))


def _slsqp(number: int) -> Outcome:
    """With a tolerance of 1e-10 and 1,000 steps, in place of 1e-6 and 100."""
    problem = EXAMPLES[number]
    casadi, x, objective, zero, positive = _symbols(problem)

    def numeric(expression: Any) -> dict[str, Any]:
        both = casadi.Function("both", [x], [expression, casadi.jacobian(expression, x)])
        return {"fun": lambda at: both(at)[0].full().ravel(), "jac": lambda at: both(at)[1].full()}

    cost = numeric(objective)
    found = optimize.minimize(
        lambda at: cost["fun"](at)[0],
        jac=lambda at: cost["jac"](at)[0],
        x0=np.clip(problem.start, problem.lower, problem.upper),
        method="SLSQP",
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints=[
            {"type": kind, **numeric(casadi.vertcat(*parts))}
            for kind, parts in (("eq", zero), ("ineq", positive))
            if parts
        ],
        options={"ftol": 1e-10, "maxiter": 1000},
    )
    return found.x, bool(found.success), found.nfev


def _ipopt(number: int) -> Outcome:
    """With its defaults, and so with exact second derivatives."""
    problem = EXAMPLES[number]
    casadi, x, objective, zero, positive = _symbols(problem)
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    program = {"x": x, "f": objective, "g": casadi.vertcat(*zero, *positive)}
    solver = casadi.nlpsol("solver", "ipopt", program, quiet)
    most = [0] * len(zero) + [np.inf] * len(positive)
    found = solver(x0=problem.start, lbx=problem.lower, ubx=problem.upper, lbg=0, ubg=most)
    report = solver.stats()
    return found["x"].full().ravel(), bool(report["success"]), report["n_call_nlp_f"]
