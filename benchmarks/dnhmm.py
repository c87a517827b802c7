"""The whole of DNHMM against the same steps built from PyWavelets, librosa and hmmlearn."""

import librosa
import numpy as np
import pywt
import soundfile
import torch
from hmmlearn.hmm import GaussianHMM

import torchepd
from benchmarks import timing
from benchmarks.clips import RATE, SAMPLE

SHAPES = [(64, 3), (1, 3), (1, 300)]  # clips, and seconds each


def peer_features(audio: np.ndarray) -> np.ndarray:
    """`(frames, 13)` mean-normalised MFCCs of the denoised audio."""
    level = min(16, pywt.dwt_max_level(len(audio), "bior2.2"))
    rough, *details = pywt.wavedec(audio, "bior2.2", level=level)
    threshold = float(np.median(np.abs(details[-1])) / 0.6745 * np.sqrt(2 * np.log(len(audio))))
    shrunk = [pywt.threshold(detail, threshold, "soft") for detail in details]
    clean = librosa.effects.preemphasis(pywt.waverec([rough, *shrunk], "bior2.2"))
    cepstra = librosa.feature.mfcc(
        y=clean, sr=RATE, n_mfcc=13, n_mels=26, n_fft=512, win_length=368, hop_length=144
    ).T
    return cepstra - cepstra.mean(0)


def peer_model(audio: np.ndarray) -> GaussianHMM:
    """Three states with one full Gaussian each, which is less work than our mixtures."""
    return GaussianHMM(3, "full", n_iter=2, random_state=0).fit(peer_features(audio))


def main() -> None:
    args = timing.parser(__doc__).parse_args()
    sample, rate = soundfile.read(SAMPLE, dtype="float32")
    sample = librosa.resample(sample, orig_sr=rate, target_sr=RATE)
    detector, model = torchepd.load("dnhmm").to(args.device), peer_model(sample)
    print("| Clips | `dnhmm`, times real time | Pipeline | Multiple |\n|---|---|---|---|")
    for count, seconds in SHAPES:
        clips = np.resize(sample, (count, seconds * RATE))
        batch = torch.from_numpy(clips).to(args.device)

        def ours(batch: torch.Tensor = batch) -> object:
            return detector.segments(batch)

        def theirs(clips: np.ndarray = clips) -> object:
            return [model.decode(peer_features(clip)) for clip in clips]

        times = timing.race({"ours": ours, "theirs": theirs}, args)
        speed, peer = (count * seconds / times[name] for name in ("ours", "theirs"))
        print(f"| {count} x {seconds} s | {speed:,.0f} | {peer:,.0f} | {speed / peer:.2f} |")


if __name__ == "__main__":
    main()
