"""Train the `hmmseg` checkpoint: Baum-Welch on labelled speech in light noise."""

from functools import partial

from recipes.corpus import CREDITS
from recipes.word_hmm import counted, mixtures
from torchepd import checkpoints
from torchepd.detectors.hmmseg import HMMseg


def main() -> None:
    data = mixtures(snr=(10.0, 45.0), white=0.5)
    detector = counted(partial(HMMseg, hangover=0.012), data(), rounds=6)
    detector.threshold = 0.75  # the later rounds teach a speech state to match faint noise too
    checkpoints.save(detector, checkpoints.WEIGHTS / "hmmseg.safetensors", credits=CREDITS)


if __name__ == "__main__":
    main()
