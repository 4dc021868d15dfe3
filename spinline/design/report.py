"""A study's report: one HTML page with no script and no outside file."""

import base64
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.metadata import version
from pathlib import Path

import numpy as np

from spinline.design.figures import box_plots, colour_of
from spinline.design.findings import SHARE, Findings, Row, cost_name

_LEVEL = 0.025  # On each side of the paired test.
_BOXES = (
    "Boxes span the quartiles about the median; whiskers reach the last trial within 1.5 times "
    "that span, and dots lie beyond. Correlations are drawn on Fisher's z scale, and a wide "
    "range of errors on a logarithmic one. Dashes mark the target, and ✕ counts trials that failed."
)
_FACTS = {
    "alpha": "Alpha is the weight of the smoothing.",
    "side lobe": "A side lobe is the point-spread function's highest, over its peak, in the "
    "median frame and with all frames pooled: 0 for full sampling, 1 for a whole ghost. "
    "A dense centre widens the peak, and its shoulder then counts.",
    "incoherence": "μ is the largest ‖φ‖² |J| / n of the compressed kernels' frame (Basser et al., "
    "US 10,613,176, section 3.2). A median far below it means that a few early points carry much.",
    "bound": "A bound is Cramér and Rao's least standard deviation of an unbiased estimate that "
    "knows the number of pools; for a map, in its worst tissue, with all other voxels known. "
    "Smoothing, and what a chain shares between voxels, can scatter less at the risk of bias.",
}


def report_page(findings: Findings) -> str:
    study, subject = findings.study, findings.study.subject
    title = f"Design study: {subject.title}"
    parts = [
        _tag("h1", title),
        _tag(
            "p",
            f"{len(findings.rows)} designs × {study.trials} trials, seed {study.seed}. Errors are "
            f"against {subject.reference}. spinline {version('spinline')}; for research only.",
            "quiet",
        ),
        *_verdicts(findings),
        *(part for snr in findings.snrs for part in _section(findings, snr)),
        _tag("h2", "Failures and warnings"),
        _table(["Trials that", "Method", "Count", "For example"], findings.troubles(), "prose")
        or _tag("p", "No trial failed or warned."),
        _tag("h2", "How this was made"),
        *(_tag("p", note) for note in subject.notes),
        "<details><summary>Every parameter</summary>",
        _tag("pre", json.dumps(study.identity(), ensure_ascii=False)),
        "</details>",
    ]
    style = Path(__file__).with_name("report.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{_tag('title', title)}\n<style>\n{style}</style>\n" + "\n".join(parts) + "\n</html>\n"
    )


def _verdicts(findings: Findings) -> Iterator[str]:
    for snr in findings.snrs:
        row = findings.shortest(snr)
        mood = " missed" if row is None else " doubt" if row.warned(0) else ""
        yield _tag("p", findings.verdict(snr), "verdict" + mood)
    for warning in findings.study.subject.warnings:
        yield _tag("p", f"The reference itself is in doubt. {warning}", "verdict doubt")


def _section(findings: Findings, snr: float) -> Iterator[str]:
    rows, methods = findings.at(snr), findings.study.subject.methods
    yield _tag("h2", f"Designs at {findings.snr_name(snr)}")
    yield _table(
        ["Scheme", "Acceleration", "Scan", "Met", "Warned", "Failed"]
        + [findings.label(*pair) for pair in findings.limited],
        (_overview(findings, row) for row in rows),
        chosen=[row is findings.shortest(snr) for row in rows],
    )
    yield _tag(
        "p",
        f"Method: {methods[0]}. Each error is the one that {100 * SHARE:.0f} % of the finished "
        "trials stay within. A trial that failed has not met the target.",
        "quiet",
    )
    for by_time in (False, True) if findings.measures else ():
        heading = "Against scan time, from the shortest" if by_time else "Against acceleration"
        picture = base64.b64encode(box_plots(findings, snr, by_time=by_time).encode()).decode()
        yield _tag("h3", heading) + _legend(findings)
        yield f'<img alt="Box plots. {heading}" src="data:image/svg+xml;base64,{picture}">'
    yield _tag("p", _BOXES, "quiet")
    if len(methods) > 1:
        yield from _comparison(findings, rows)
    yield from _theory(findings, rows)


def _overview(findings: Findings, row: Row) -> list[object]:
    cells = [*_name(row), cost_name(row.cost), f"{row.met} of {len(row.trials)}"]
    cells += [row.warned(0), row.failed(0)]
    for quantity, measure in findings.limited:
        values = row.values(0, quantity, measure)
        if not len(values):
            cells.append("–")
        elif measure == "correlation":
            cells.append(f"{-np.quantile(-values, SHARE, method='inverted_cdf'):.5f}")
        else:
            error = np.quantile(np.abs(values), SHARE, method="inverted_cdf")
            cells.append(_number(findings.scale(quantity, measure)[0] * error))
    return cells


def _comparison(findings: Findings, rows: Sequence[Row]) -> Iterator[str]:
    method, control = findings.study.subject.methods
    quantities = [quantity for quantity, measure in findings.measures if measure == "correlation"]
    yield _tag("h3", f"The method ({method}) beside its control ({control})")
    if not quantities:
        yield _tag("p", "No map here has a correlation to test. Compare the two in the box plots.")
        return
    heads = ["Scheme", "Acceleration", "Quantity", "Pairs", "Control warned", "Control failed"]
    yield _table(
        [*heads, "r, method", "r, control", "Δz", "t", "p", "Higher"],
        (_paired(row, quantity) for quantity in quantities for row in rows),
    )
    yield _tag(
        "p",
        "Both had the same data. r is the median correlation of the pairs. Student's paired test "
        "is on Fisher's z = artanh r, and p is one-sided, for the method being higher. The last "
        "column is two-sided at 5 %, with no correction for the number of rows.",
        "quiet",
    )


def _paired(row: Row, quantity: str) -> list[object]:
    pairs, test = row.pairs(quantity), row.test(quantity)
    count = pairs.shape[1]
    cells = [*_name(row), quantity, count, row.warned(1), row.failed(1)]
    cells += [f"{np.median(values):.5f}" if count else "–" for values in pairs]
    if test is None:
        return [*cells, "–", "–", "–", "the same" if count > 1 else "too few"]
    higher = "method" if test.p < _LEVEL else "control" if test.p > 1 - _LEVEL else "undecided"
    return [*cells, f"{test.gain:+.3f}", f"{test.t:.1f}", f"{test.p:.2g}", higher]


def _theory(findings: Findings, rows: Sequence[Row]) -> Iterator[str]:
    facts = [findings.study.facts[row.design] for row in rows]
    names = list(dict.fromkeys(name for own in facts for name in own))
    if not names:
        return
    scales = {name: 100 if name.startswith("bound") else 1 for name in names}
    units = {name: " (% points)" if name.endswith("fraction") else " (%)" for name in names}
    yield _tag("h3", "Properties of the designs")
    yield _table(
        ["Scheme", "Acceleration"]
        + [
            (name[0].upper() + name[1:]).replace("_", " ") + units[name] * (scales[name] > 1)
            for name in names
        ],
        (
            _name(row) + [_number(scales[n] * own[n]) if n in own else "–" for n in names]
            for row, own in zip(rows, facts, strict=True)
        ),
    )
    notes = [text for start, text in _FACTS.items() if any(n.startswith(start) for n in names)]
    yield _tag("p", " ".join(["These are of the first trial's points.", *notes]), "quiet")


def _legend(findings: Findings) -> str:
    keys = []
    for scheme in dict.fromkeys(row.design.scheme for row in findings.rows):
        colour = colour_of(findings, scheme)
        for fill, method in zip(
            (colour + "90", "white"), findings.study.subject.methods, strict=False
        ):
            swatch = f'<i style="border-color:{colour};background:{fill}"></i>'
            keys.append(f'<span class="key">{swatch}{escape(f"{scheme}: {method}")}</span>')
    return f"<div>{''.join(keys)}</div>"


def _name(row: Row) -> list[object]:
    return [row.design.scheme, f"{row.design.acceleration:g}×"]


def _number(value: float) -> str:
    if not math.isfinite(value):
        return "undetermined"
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:#.3g}".rstrip(".")


def _tag(name: str, text: object, style: str = "") -> str:
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(str(text))}</{name}>"


def _table(
    heads: Sequence[str],
    rows: Iterable[Sequence[object]],
    style: str = "",
    chosen: Sequence[bool] = (),
) -> str:
    """Return a table, or nothing if it has no rows."""
    lines = [
        ('<tr class="chosen">' if chosen and chosen[at] else "<tr>")
        + "".join(_tag("td", cell) for cell in cells)
        + "</tr>"
        for at, cells in enumerate(rows)
    ]
    top = "".join(_tag("th", head) for head in heads)
    body = "\n".join([f"<tr>{top}</tr>", *lines])
    return f'<div class="scroll"><table class="{style}">{body}</table></div>' if lines else ""
