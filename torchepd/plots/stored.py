"""Plots of measurements that are stored as JSON."""

import json
from pathlib import Path

from torchepd.io.labels.text_files import exact_text
from torchepd.plots import results
from torchepd.plots.canvas import Figure

RATES = {
    "p_as": "P(A/S)",
    "p_an": "P(A/N)",
    "p_a": "P(A)",
    "p_b": "P(B)",
    "precision": "precision",
    "recall": "recall",
    "f1": "F1",
    "auc": "AUC",
    "miss_rate": "miss rate",
    "false_alarm_rate": "false-alarm rate",
    "detection_error_rate": "detection error rate",
}


def snr_curves(path: Path, score: str) -> Figure:
    """One of the `RATES` in what `torchepd evaluate` wrote."""
    if score not in RATES:
        raise ValueError(f"unknown score {score!r}; choose one of: {', '.join(RATES)}")
    curves: dict[str, dict[float | None, float]] = {}
    text = exact_text(path).whole()
    try:
        for row in json.loads(text)["results"]:
            if row[score] is not None:
                snr = None if row["snr"] is None else float(row["snr"])
                curves.setdefault(row["name"], {})[snr] = 100 * float(row[score])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: not the JSON that `torchepd evaluate` writes") from error
    if not curves:
        raise ValueError(f"{path}: holds no value of {score}")
    return results.snr_curves(curves, label=f"{RATES[score]}, %")


def misalignment(path: Path) -> Figure:
    """An object whose keys are the arguments of `results.misalignment`."""
    keys, text = ("start_shifts", "end_shifts", "accuracy"), exact_text(path).whole()
    try:
        grid = json.loads(text)
        return results.misalignment(*(grid[key] for key in keys))
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path}: not a JSON object of {', '.join(keys)}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
