"""A result as one HTML page, with no script and nothing to fetch."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

from probjax.display import Table, as_html, escaped, more
from probjax.errors import InputError
from probjax.formats.text import FilePath
from probjax.formats.writing import check_writable, write_text
from probjax.plot.charts import chart
from probjax.plot.maps import network
from probjax.plot.optima import cost
from probjax.plot.style import Axes, matplotlib
from probjax.plot.times import risk_over_time
from probjax.studies.results import summary
from probjax.studies.results.answer import answer, audited, basis, doubts
from probjax.studies.results.result import Result

_MOST_DETAILS, _MOST_LIMITS, _MOST_DRIVERS, _MOST_INPUTS = 60, 15, 10, 12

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
h2 {{ font-size: 1.15rem; margin: 1.8rem 0 .3rem; break-after: avoid; }}
.wide {{ overflow-x: auto; }}
table {{ border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }}
th, td {{ padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #e3e3e3; vertical-align: top; }}
th:last-child, td:last-child {{ padding-right: 0; }}
td[style$=right] {{ white-space: nowrap; }}
img {{ display: block; width: 100%; height: auto; }}
dl {{ display: grid; grid-template-columns: max-content 1fr; gap: .3rem 1.2rem; margin: .6rem 0; }}
dt {{ font-weight: 600; }}
dd {{ margin: 0; min-width: 0; }}
.verdict, .warning {{ padding: .6rem 1rem; margin: .8rem 0; border-left: 5px solid #0072B2;
  background: #eef5fa; print-color-adjust: exact; }}
.verdict strong {{ display: block; font-size: 1.2rem; line-height: 1.35; margin-bottom: .3rem; }}
.warning {{ border-color: #D55E00; background: #fdf2ea; }}
.note, footer {{ color: #595959; font-size: .88rem; }}
.note {{ margin: .3rem 0; }}
footer dl {{ grid-template-columns: fit-content(35%) 1fr; overflow-wrap: anywhere; }}
.sign {{ display: grid; grid-template-columns: 1fr 1fr; gap: 0 2rem; }}
.sign p {{ border-top: 1px solid; margin-top: 3rem; }}
@media screen and (max-width: 36rem) {{
  body {{ margin: 1rem auto; }}
  table {{ font-size: .85rem; }}
  th, td {{ padding-right: .5rem; }}
  td[style$=right] {{ white-space: normal; }}
  dl, footer dl, .sign {{ display: block; }}
  dd {{ margin-bottom: .5rem; }}
}}
@page {{ margin: 18mm; }}
@media print {{
  body {{ font-size: 10pt; margin: 0; padding: 0; max-width: none; }}
  section, footer, tr, .warning {{ break-inside: avoid; }}
  .wide {{ overflow: visible; }}
  img {{ width: 88%; margin: auto; }}
}}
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
    body = "\n".join(_parts(result)).replace(" %", "&nbsp;%")
    write_text(path, _PAGE.format(title=title, body=body))


def _parts(result: Result) -> Iterator[str]:
    headline, rest = answer(result)
    is_doubtful = doubts(result) or not result.success
    yield (
        f'<p class="verdict{" warning" if is_doubtful else ""}">'
        f"<strong>{escaped(headline)}</strong> {escaped(rest)}</p>"
    )
    yield from (_paragraph("warning", f"Warning: {text}") for text in result.warnings)
    if result.optimization is not None:
        status = "" if result.success else as_html([summary.status(result)])
        yield _section(
            "Decision",
            status,
            _table(summary.decision(result), "Setting" if result.success else None),
        )
    if result.conflicts:
        yield _section("What stands in the way", _table(summary.conflicts(result, _MOST_LIMITS)))
    yield _section("What this rests on", _topics(basis(result)))
    yield from _probabilities(result)
    yield from _risks(result)
    yield from _states(result)
    lines = (_paragraph("note", f"{role}: name, date") for role in ("Prepared by", "Approved by"))
    yield _section("Signatures", f'<div class="sign">{"".join(lines)}</div>')
    yield f"<footer><h2>To repeat this</h2>{_topics(_provenance(result))}</footer>"


def _probabilities(result: Result) -> Iterator[str]:
    yield _section(
        "Probability",
        _topics({row[0]: row[1] for row in summary.figures(result).rows}),
        note="The verified probability is counted on samples that no earlier step has seen. Its "
        "interval covers the error of sampling, and not errors in the network's data or in the "
        "model of the uncertainty.",
    )
    if result.audit:
        yield _section(
            "Audit",
            _topics({each.name.replace("_", " "): audited(each) for each in result.audit}),
            note="The same decision, counted again under one stricter assumption at a time. An "
            "audit warns if its interval lies below the verified one, and its risk is a fifth "
            "larger.",
        )
    else:
        reason = "It was left out" if result.audit is None else "No stricter assumption was counted"
        yield _section("Audit", f"<p>{reason}, so the answer holds for the model above alone.</p>")
    if result.costs:
        yield _section(
            "What a higher level costs",
            _table(summary.costs(result)),
            _picture(partial(cost, result), "The optimum against the level", 3.2),
            note="Each level has its own optimum, verified on fresh samples but not audited.",
        )


def _risks(result: Result) -> Iterator[str]:
    is_decided = result.optimization is not None
    yield _section(
        "Limits",
        _table(summary.limits(result, _MOST_LIMITS)),
        note="A limit binds if relaxing it would improve the optimum." if is_decided else "",
    )
    yield _section(
        "Where the risk is",
        _picture(partial(network, result, "risk"), "A map of the risk at each node"),
        note="Grey nodes have no limit, or broke it in no sample.",
    )
    if any(limit.risk_by_hour for limit in result.limits):
        picture = _picture(partial(risk_over_time, result), "The risk over time", 3.6)
        yield _section("When the risk is", picture)
    if result.drivers:
        yield _section(
            "What drives the risk",
            _table(summary.drivers(result, _MOST_DRIVERS), "Input"),
            note="Each input's share of the margin that the worst samples lose, and how far it is "
            "from its mean there, in standard deviations.",
        )


def _states(result: Result) -> Iterator[str]:
    if result.state.status == "ok" and result.state.mapped:
        quantity = result.state.mapped[0]
        yield _section(
            "With every input at its mean",
            _picture(partial(network, result, quantity), f"A map of the {quantity}"),
        )
    yield from map(_table, summary.details(result.state, _MOST_DETAILS))
    for each in result.charts:
        picture = _picture(partial(chart, each, result), each.title, 3.8)
        yield _section(each.title, picture, note=each.note)


def _provenance(result: Result) -> dict[str, str]:
    known = result.provenance
    sampling = f"{known.estimator} on {known.samples:,} {known.points} points, seed {known.seed}"
    inputs = [(name, f"SHA-256 {digest}") for name, digest in known.inputs.items()]
    left_out = more(len(inputs) - _MOST_INPUTS, ", in the JSON result")
    return {
        "Sampling": f"{sampling}, {known.precision}",
        "Versions": ", ".join(f"{name} {version}" for name, version in known.versions.items()),
        **dict(inputs[:_MOST_INPUTS]),
        **dict(zip(["Further inputs"], left_out, strict=False)),
    }


def _section(title: str, *parts: str, note: str = "") -> str:
    ending = _paragraph("note", note) if note else ""
    return f"<section><h2>{escaped(title)}</h2>{''.join(parts)}{ending}</section>"


def _table(table: Table, corner: str | None = None) -> str:
    """The `corner` replaces a first heading that would repeat the section's."""
    if corner and table.header:
        table = table._replace(header=(corner, *table.header[1:]))
    return f'<div class="wide">{as_html([table])}</div>'


def _topics(topics: Mapping[str, str]) -> str:
    pairs = (f"<dt>{escaped(name)}</dt><dd>{escaped(text)}</dd>" for name, text in topics.items())
    return f"<dl>{''.join(pairs)}</dl>"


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
    source = f"data:image/png;base64,{data}"
    return f'<img alt="{escaped(description)}" src="{source}">'
