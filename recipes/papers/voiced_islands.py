"""The voiced-islands paper: vowels found and consonants marked, and word errors in noise."""

import argparse
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import cast

import torch
from torch import Tensor

from recipes.papers import endpoints, spoken
from recipes.papers.endpoints import Table, label
from recipes.papers.spoken import Words, share
from recipes.voiced import held_out, pronunciation
from torchepd import plots
from torchepd.checkpoints import load
from torchepd.detectors.voiced import CONSONANTS, PHONES, VOWELS, Voiced
from torchepd.evaluation.trials import Noise, Trial, mix, read_trial
from torchepd.io.labels.manifests import Entry, read_manifest
from torchepd.plots.canvas import Figure
from torchepd.training.data import RecordingData
from torchepd.training.hmms.monophones import phone_number
from torchepd.training.recordings import Recording

RATE = 8000
SNRS = (15, 10, 5, 0)
INTERIOR = ("babble", "airconditioner", "copymachine", "vacuumcleaner")
UNVOICED = ("p", "t", "k", "ch", "f", "th", "s", "sh", "hh")
HIGH_VOICE = 165.0  # Hz
MARKERS = ("voiced-as-published", "voiced", "voiced, segments")
RECOGNISERS: dict[str, dict[str, int]] = {
    "islands-reference-as-published": {},
    "islands-as-published": {},
    "islands-reference": {},
    "islands-reference, no skips": {"skip": 0},
    "islands": {},
}
KINDS = {"Vowels found": VOWELS, "Consonants marked": CONSONANTS, "Unvoiced marked": UNVOICED}
PAPER_PHONES = {
    "Vowels found": (78.9, 62.6, 53.2, 65.0, 57.4),
    "Consonants marked": (1.6, 2.5, 4.2, 5.3, 10.3),
}
PAPER_ERRORS = {
    "Engine": {"reference": (0.88, 1.89, 4.47, 13.07), "islands": (1.25, 2.33, 4.10, 10.12)},
    "Interior": {"reference": (1.61, 3.22, 8.61, 25.78), "islands": (1.81, 3.82, 10.46, 28.56)},
}


def marks(row: str, entries: Sequence[Entry], trials: Sequence[Trial]) -> Tensor:
    """For each phone, whether a centre lies in it, or else whether a segment covers its middle."""
    phones = [[(start, end) for start, end, _ in entry.extra["phones"]] for entry in entries]
    if not row.endswith("segments"):
        points = zip(phones, spoken.times(cast(Voiced, load(row)).centres, trials), strict=True)
        return torch.tensor([any(a <= t < b for t in at) for own, at in points for a, b in own])
    detector = load(row.partition(",")[0])
    detector.pad = 0.0
    spans = zip(phones, endpoints.find(detector, trials), strict=True)
    return torch.tensor(
        [any(s <= (a + b) / 2 < e for s, e in found) for own, found in spans for a, b in own]
    )


def phone_tables(
    entries: Sequence[Entry], noises: Mapping[str, Noise], parts: Sequence[str], seed: int
) -> list[Table]:
    """Tables 2 and 3, and the latter again for the consonants that have no voice at all."""
    conditions = {"Clean": [read_trial(entry).at(RATE) for entry in entries]}
    for kind, noise in noises.items():
        for snr in (5, 0):
            noisy = [mix(trial, snr, noise, seed=seed) for trial in conditions["Clean"]]
            conditions[f"{kind}, {snr} dB"] = noisy
    marked = {
        label(row): [marks(row, entries, trials) for trials in conditions.values()]
        for row in MARKERS
        if row in parts
    }
    numbers = [phone_number(name) for entry in entries for _, _, name in entry.extra["phones"]]
    tables = []
    for title, members in KINDS.items():
        own = torch.tensor([n is not None and PHONES[n] in members for n in numbers])
        paper = [["paper", *map(str, PAPER_PHONES[title])]] if title in PAPER_PHONES else []
        ours = [[name, *(share(m[own]) for m in found)] for name, found in marked.items()]
        tables.append(Table([title, *conditions], paper + ours))
    return tables


def speakers_table(entries: Sequence[Entry]) -> Table:
    """Where there are no phone times: centres against the vowels in each transcript."""
    voiced, sources, rows = cast(Voiced, load("voiced")), defaultdict(list), []
    for entry in entries:
        if entry.extra.get("split") != "train" and pronunciation(entry.extra.get("text", "")):
            sources[entry.extra.get("source", "all")].append(entry)
    for source, own in sorted(sources.items()):
        said = [(pronunciation(entry.extra["text"]) or "").split() for entry in own]
        vowels = torch.tensor([sum(phone[-1].isdigit() for phone in phones) for phones in said])
        trials = [read_trial(entry).at(RATE) for entry in own]
        surplus = (
            torch.tensor([len(found) for found in spoken.times(voiced.centres, trials)]) - vowels
        )
        excess = [f"{100 * part.relu().sum() / vowels.sum():.1f}" for part in (-surplus, surplus)]
        rows.append([f"`{source}`", str(int(vowels.sum())), *excess])
    return Table(["Unseen speakers", "Vowels", "Centres too few", "Centres too many"], rows)


def grouped_by_pitch(recordings: list[Recording]) -> list[Recording]:
    """High and low voices stand in for the paper's genders, where the rows name no `group`."""
    voiced, periods = cast(Voiced, load("voiced")), defaultdict(list)
    for batch in RecordingData(recordings, RATE):
        voicing, period = voiced.voicing(voiced.features(batch.waveforms, batch.lengths))
        for row, index in enumerate(batch.indices):
            periods[recordings[index].extra.get("speaker")].append(period[row, voicing[row] > 0.7])
    high = {name: torch.cat(p).float().median() < RATE / HIGH_VOICE for name, p in periods.items()}
    for recording in recordings:
        recording.extra.setdefault(
            "group", "high" if high[recording.extra.get("speaker")] else "low"
        )
    return recordings


def error_tables(
    words: Words, noises: Mapping[str, Noise], parts: Sequence[str], args: argparse.Namespace
) -> list[Table]:
    """Tables 4 and 5; draws them if all the recognisers are among the `parts`."""

    @cache
    def data() -> RecordingData:
        recordings = grouped_by_pitch(spoken.recordings(words.training, RATE))
        return RecordingData(recordings, RATE, silence=(0.1, 0.3), seed=args.seed)

    systems: dict[str, Callable[..., list[str | None]]] = {
        name: spoken.trained(name.partition(",")[0], data, args, **settings).recognise
        for name, settings in RECOGNISERS.items()
        if name in parts
    }
    if "hybrid" in parts:
        reference = (
            systems.get("islands-reference")
            or spoken.trained("islands-reference", data, args).recognise
        )
        systems["hybrid, then the reference"] = partial(reference, detector=load("hybrid"))
    trials = words.trials(RATE)

    def errors(snr: int | None, noise: Noise) -> dict[str, float]:
        mixed = list(
            endpoints.batches([mix(t, snr, noise, silence=0.3, seed=args.seed) for t in trials])
        )
        heard = {n: [w for x, size, _ in mixed for w in run(x, size)] for n, run in systems.items()}
        return {name: float(share(~words.right(found))) for name, found in heard.items()}

    clean, tables, drawn = errors(None, Noise()), [], set(RECOGNISERS) <= set(parts)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (kind, noise) in zip(figure.subplots(1, 2, sharey=True), noises.items(), strict=True):
        by_snr = {None: clean} | {snr: errors(snr, noise) for snr in SNRS}
        paper = [
            [f"paper's {n}", "-", *(f"{e:.2f}" for e in r)] for n, r in PAPER_ERRORS[kind].items()
        ]
        ours = [
            [label(name), *(f"{found[name]:.1f}" for found in by_snr.values())] for name in systems
        ]
        tables.append(Table([f"{kind} noise", "Clean", *(f"{s} dB" for s in SNRS)], paper + ours))
        lines: dict[str, dict[float | None, float]] = {
            name: {snr: found[name] for snr, found in by_snr.items()}
            for name in systems
            if "," not in name
        }
        if drawn:
            plots.snr_curves(lines, label="word errors, %", axes=axes)
            axes.set_title(f"{kind} noise")
    if drawn:
        plots.save(figure, args.output / "voiced-islands-errors.png", dpi=90)
    return tables


def main(argv: Sequence[str] | None = None) -> None:
    args = endpoints.parse(__doc__, "voiced-islands", argv, words="speech")
    names = [*MARKERS, "speakers", *RECOGNISERS, "hybrid"]
    parts, words = endpoints.wanted(names, args.only), Words.read(args.manifest)
    kinds = {"Engine": endpoints.ENGINES, "Interior": INTERIOR}
    noises = {kind: endpoints.noise_of(args.noise, own) for kind, own in kinds.items()}
    entries, tables = read_manifest(args.manifest), []
    timed = [entry for entry in entries if held_out(entry)]
    if timed and set(MARKERS) & set(parts):
        tables += phone_tables(timed, noises, parts, args.seed)
    if "speakers" in parts:
        tables.append(speakers_table(entries))
    if {*RECOGNISERS, "hybrid"} & set(parts):
        tables += error_tables(words, noises, parts, args)
    endpoints.publish(tables, args)


if __name__ == "__main__":
    main()
