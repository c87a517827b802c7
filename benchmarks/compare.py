"""Compare torchepd's accuracy with that of the other detectors installed, on your own labels."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version

import numpy as np
import torch
from tqdm import tqdm

from benchmarks.peers import PEERS, RATE, Listener
from torchepd.cli.evaluate import add_conditions
from torchepd.cli.options import whole_number
from torchepd.detectors import DEFAULT
from torchepd.detectors.hybrid_large import HybridLarge
from torchepd.evaluation import Found, Result, Trial, evaluate, report
from torchepd.evaluation.loop import Finder, run_detector
from torchepd.evaluation.trials import Noise, labelled_entries
from torchepd.inference.configure import configured
from torchepd.metrics import Scores

TOLERANCE = 0.05


def at_any_rate(listen: Listener) -> Finder:
    """A peer, behind the resampler that torchepd itself uses."""

    def find(audio: np.ndarray, sample_rate: int) -> Found:
        if len(audio) == 0:
            return Found([], np.zeros(0))
        return listen(Trial("", audio, sample_rate, []).at(RATE).audio)

    return find


def unpadded(names: Sequence[str], half_encoder: bool = False) -> dict[str, Finder]:
    """Our detectors, by name or checkpoint, with `pad` at 0."""
    detectors = {name: configured(name, pad=0.0) for name in names}
    for detector in detectors.values():
        if isinstance(detector, HybridLarge):
            detector.half_encoder = half_encoder
    return {f"torchepd {name}": partial(run_detector, x) for name, x in detectors.items()}


def installed(names: Sequence[str]) -> dict[str, Finder]:
    """The peers that load, by name and package; a note about each that does not."""
    systems: dict[str, Finder] = {}
    for name in names:
        peer = PEERS[name]
        try:
            finder = at_any_rate(peer.load())
            systems[f"{name} ({peer.package} {version(peer.package)})"] = finder
        except (ImportError, OSError, NotImplementedError) as error:
            print(
                f"skipping {name} (it needs the package {peer.package}): {error}", file=sys.stderr
            )
    return systems


def edges_within(scores: Scores) -> list[float]:
    """The share of endpoints within `TOLERANCE`: as found, and less the median errors.

    The second forgives a system any fixed padding or delay.
    """
    summary, errors = scores.summary(), scores.errors
    bias = [summary["median_start_error"], summary["median_end_error"]]
    within = [abs(e) <= TOLERANCE + 1e-6 for e in (errors, errors - bias)]
    return [float(hits.mean()) if hits.size else np.nan for hits in within]


def table(results: Sequence[Result]) -> str:
    """The main scores."""
    rows = []
    for name, snr, scores in results:
        summary = scores.summary()
        shares = [summary[key] for key in ("p_a", "f1", "auc", "miss_rate", "false_alarm_rate")]
        shares += edges_within(scores)
        cells = [
            *map(report.percent, shares),
            f"{scores.lost_segments}",
            f"{scores.invented_segments}",
        ]
        rows.append([name, "clean" if snr is None else f"{snr:g} dB", *cells])
    head = ["System", "SNR", "P(A)", "F1", "AUC", "Miss", "False alarm"]
    return report.markdown(
        [*head, "Endpoints in 50 ms", "Less own offset", "Lost", "Invented"], rows
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("manifest", help="labelled recordings, in any format that torchepd reads")
    add("--detector", nargs="+", default=[DEFAULT], metavar="NAME", help="names or checkpoints")
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="default: all installed")
    add("--every", type=whole_number(1), default=1, metavar="N", help="take every Nth recording")
    add("--json", action="store_true", help="print every score as JSON")
    add_conditions(parser)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    try:
        entries = labelled_entries(args.manifest, split=args.split, audio_dir=args.audio_dir)
        noise = args.noise and Noise.read(args.noise, args.split)
        results = evaluate(
            unpadded(args.detector) | installed(args.peers),
            tqdm(entries[:: args.every], unit="file", leave=False, disable=None),
            snrs=args.snr or [None],
            noise=noise,
            silence=args.silence,
            seed=args.seed,
        )
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None
    print(report.to_json(results) if args.json else table(results))


if __name__ == "__main__":
    main()
