"""A result as one HTML page, with no script and nothing to fetch."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from probjax.display import Table, as_html, escaped, first, number
from probjax.errors import InputError
from probjax.formats.text import FilePath
from probjax.formats.writing import check_writable, write_text
from probjax.plot.charts import chart
from probjax.plot.maps import network
from probjax.plot.style import Axes, matplotlib
from probjax.plot.times import risk_over_time
from probjax.studies.results import summary
from probjax.studies.results.result import Result

_MOST_LIMITS, _MOST_DRIVERS = 15, 10

_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #262626; background: white;
  max-width: 52rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }}
h1 {{ font-size: 1.5rem; }}
h2 {{ font-size: 1.15rem; margin: 2rem 0 .3rem; break-after: avoid; }}
table {{ border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums;
  display: block; overflow-x: auto; }}
th, td {{ padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #e3e3e3; vertical-align: top; }}
img {{ max-width: 100%; height: auto; }}
.verdict, .warning {{ padding: .6rem 1rem; border-left: 5px solid #0072B2; background: #eef5fa; }}
.verdict {{ font-size: 1.1rem; }}
.warning {{ border-color: #D55E00; background: #fdf2ea; }}
.note, footer {{ color: #595959; font-size: .88rem; }}
</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""


def check_report(path: FilePath) -> None:
    """Refuse before the work what would fail after it."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page, and {path} is named otherwise. End it in .html.")
    check_writable(path)
    matplotlib("figure")


def report(result: Result, path: FilePath) -> None:
    """Write the result of `Study.run` as a page to hand on, whole or not at all."""
    if not isinstance(result, Result):
        raise InputError("A report shows the result of a run. Use Study.run, or probjax run.")
    check_report(path)
    title = escaped(f"Reliability study: {result.provenance.study}")
    write_text(path, _PAGE.format(title=title, body="\n".join(_parts(result))))


def _parts(result: Result) -> Iterator[str]:
    yield _verdict(result)
    yield from (_paragraph("warning", f"Warning: {text}") for text in result.warnings)
    if result.optimization is not None:
        yield "<h2>Decision</h2>" + as_html([summary.status(result), summary.decision(result)])
    if result.conflicts:
        yield "<h2>Why</h2>" + as_html([summary.conflicts(result, _MOST_LIMITS)])
    yield "<h2>Probability</h2>" + as_html([summary.figures(result)])
    yield _paragraph(
        "note",
        "The verified probability is counted on samples that no earlier step has seen. Its "
        "interval covers the error of sampling, and not errors in the network's data or in the "
        "model of the uncertainty.",
    )
    if result.audit:
        yield "<h2>Audit</h2>" + as_html([summary.audit(result)])
        yield _paragraph(
            "note",
            "The same decision, counted again under one stricter assumption at a time. An audit "
            "warns if its interval lies below the verified one, and its risk is a fifth larger.",
        )
    yield "<h2>Limits</h2>" + as_html([summary.limits(result, _MOST_LIMITS)])
    if result.optimization is not None:
        yield _paragraph("note", "A limit binds if relaxing it would improve the optimum.")
    yield "<h2>Where the risk is</h2>"
    yield _picture(partial(network, result, "risk"), "A map of the risk at each node")
    yield _paragraph("note", "Grey nodes have no limit, or broke it in no sample.")
    if any(limit.risk_by_hour for limit in result.limits):
        yield _picture(partial(risk_over_time, result), "The risk over time", 3.6)
    if result.drivers:
        yield "<h2>What drives the risk</h2>" + as_html([summary.drivers(result, _MOST_DRIVERS)])
        yield _paragraph(
            "note",
            "Each input's share of the margin that the worst samples lose, and how far it is "
            "from its mean there, in standard deviations.",
        )
    if result.state.status == "ok" and result.state.mapped:
        quantity = result.state.mapped[0]
        yield "<h2>With every input at its mean</h2>"
        yield _picture(partial(network, result, quantity), f"A map of the {quantity}")
    yield as_html(summary.details(result.state, 60))
    for each in result.charts:
        yield f"<h2>{escaped(each.title)}</h2>"
        yield _picture(partial(chart, each), escaped(each.title), 3.8)
        yield _paragraph("note", each.note)
    yield f"<footer><h2>To repeat this</h2>{as_html(_provenance(result))}</footer>"


def _verdict(result: Result) -> str:
    asked, (value, lower, upper) = result.optimization, summary.rounded(result.verified)
    holds = f"all limits hold with probability {value} (95 % interval {lower} to {upper})."
    doubted = [each for each in result.audit or () if each.warns]
    for each in doubted:
        holds += f" But {each.assumption}, that is only {summary.rounded(each)[0]}."
    if asked is None:
        return _paragraph(
            "verdict warning" if doubted else "verdict", f"As the network is run, {holds}"
        )
    if not result.success:
        text = f"No optimum was found for the level {asked.level:.10g}. At the last decision, "
        return _paragraph("verdict warning", text + holds)
    goal = f"{'greatest' if asked.maximize else 'least'} {asked.objective}"
    amount = f"{number(result.objective)} {asked.unit}".rstrip()
    text = f"The {goal} for the level {asked.level:.10g} is {amount}. There, {holds}"
    is_doubtful = doubted or result.verified.upper < asked.level
    return _paragraph("verdict warning" if is_doubtful else "verdict", text)


def _provenance(result: Result) -> list[Table]:
    known = result.provenance
    sampling = f"{known.estimator} on {known.samples:,} {known.points} points, seed {known.seed}"
    versions = ", ".join(f"{name} {version}" for name, version in known.versions.items())
    return [
        Table(None, [("Sampling", f"{sampling}, {known.precision}"), ("Versions", versions)], "<<"),
        Table(("Input", "SHA-256"), first(list(known.inputs.items())), "<<"),
    ]


def _paragraph(kind: str, text: str) -> str:
    return f'<p class="{kind}">{escaped(text)}</p>'


def _picture(draw: Callable[..., Axes], description: str, height: float = 5.6) -> str:
    """A figure of its own, so that no window opens and pyplot's state stays as it is."""
    figure = matplotlib("figure").Figure(figsize=(8, height), layout="constrained")
    image = io.BytesIO()
    with warnings.catch_warnings():
        # The tables have in full any name that Matplotlib's font cannot draw.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw(ax=figure.subplots())
        figure.savefig(image, format="png", dpi=160, facecolor="white")
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{description}" width="800" src="data:image/png;base64,{data}">'
