"""Results as Markdown tables for people, and as JSON for programs."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

from torchepd.evaluation.loop import Result
from torchepd.metrics import TOLERANCES

_RATES = {
    "P(A/S)": "p_as",
    "P(A/N)": "p_an",
    "P(A)": "p_a",
    "P(B)": "p_b",
    "Precision": "precision",
    "F1": "f1",
    "AUC": "auc",
    "Miss": "miss_rate",
    "False alarm": "false_alarm_rate",
}


def percent(share: float) -> str:
    """To one decimal, with no sign; a dash for NaN."""
    return "-" if math.isnan(share) else f"{100 * share:.1f}"


def markdown(head: Sequence[str], rows: Sequence[Sequence[str]], *, labels: int = 1) -> str:
    """A table that lines up as plain text too. All but its first `labels` columns are figures."""
    widths = [max(3, *map(len, column)) for column in zip(head, *rows, strict=True)]
    rule = ["-" * (width - 1) + "-:"[i >= labels] for i, width in enumerate(widths)]
    lines = []
    for row in (head, rule, *rows):
        cells = [
            c.rjust(widths[i]) if i >= labels else c.ljust(widths[i]) for i, c in enumerate(row)
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def tables(results: Sequence[Result], *, tolerances: Sequence[float] = TOLERANCES) -> str:
    """A table each of rates over time, of whole segments, and of endpoints."""
    noisy = any(result.snr is not None for result in results)
    summaries = [result.scores.summary(tolerances=tolerances) for result in results]

    def table(head: list[str], cells: Callable[[dict[str, Any]], list[str]]) -> str:
        rows = [
            [name, *["clean" if snr is None else f"{snr:g} dB"] * noisy, *cells(summary)]
            for (name, snr, _), summary in zip(results, summaries, strict=True)
        ]
        return markdown(["System", *["SNR"] * noisy, *head], rows)

    rates = table(list(_RATES), lambda summary: [percent(summary[k]) for k in _RATES.values()])
    segments = table(["Lost", "Invented"], segment_cells)
    within = [f"{1000 * tolerance:g} ms" for tolerance in tolerances]
    endpoints = table([*within, "Median error, ms", *"ABCD"], _endpoint_cells)
    count, seconds = summaries[0]["recordings"], summaries[0]["seconds"]
    scored = f"{count} recording{'s' * (count != 1)}, {seconds:.1f} s"
    if collar := results[0].scores.collar:
        scored += f" outside collars of {collar:g} s"
    return (
        f"Time, in percent ({scored})\n\n{rates}\n\n"
        f"Whole segments: true ones never touched, and found ones with no speech\n\n{segments}\n\n"
        f"Endpoints, in percent (start / end)\n\n{endpoints}"
    )


def recording_table(result: Result) -> str:
    """A row for each recording, the one with the most wrong time first."""
    name, snr, scores = result
    rows = [
        [
            json.dumps(row["id"], ensure_ascii=False)[1:-1].replace("|", "\\|"),  # on one line
            *(f"{seconds:.2f}" for seconds in (row["seconds"], row["missed"], row["false_alarm"])),
            percent(row["p_a"]),
            *segment_cells(row),
        ]
        for row in sorted(scores.per_recording(), key=lambda r: -r["missed"] - r["false_alarm"])
    ]
    head = ["Recording", "Scored, s", "Missed, s", "False alarm, s", "P(A), %", "Lost", "Invented"]
    condition = "" if snr is None else f" at {snr:g} dB"
    return f"{name}{condition}, the worst recording first\n\n{markdown(head, rows)}"


def to_json(
    results: Sequence[Result],
    *,
    tolerances: Sequence[float] = TOLERANCES,
    per_recording: bool = False,
    **settings: Any,
) -> str:
    """`settings`, and "results": a summary for each system and SNR, with null for NaN."""
    rows = [
        {"name": name, "snr": snr, **scores.summary(tolerances=tolerances)}
        | ({"per_recording": scores.per_recording()} if per_recording else {})
        for name, snr, scores in results
    ]
    plain = json.loads(json.dumps(settings | {"results": rows}), parse_constant=lambda _: None)
    return json.dumps(plain, indent=2)


def segment_cells(summary: dict[str, Any]) -> list[str]:
    """The lost and the invented segments, each of how many."""
    pairs = (("lost", "true"), ("invented", "found"))
    return [f"{summary[f'{a}_segments']} of {summary[f'{b}_segments']}" for a, b in pairs]


def _endpoint_cells(summary: dict[str, Any]) -> list[str]:
    within = [f"{percent(row['starts'])} / {percent(row['ends'])}" for row in summary["within"]]
    start, end = (1000 * summary[f"median_{side}_error"] for side in ("start", "end"))
    bias = "-" if math.isnan(start) else f"{round(start):+d} / {round(end):+d}"
    return [*within, bias, *map(percent, summary["grades"].values())]
