"""Train the `hmmseg` checkpoint: Baum-Welch on labelled speech in light noise."""

from recipes.corpus import CREDITS
from recipes.word_hmm import counted, mixtures
from torchepd import checkpoints
from torchepd.detectors.hmmseg import HMMseg


def main() -> None:
    # In louder noise, a speech state would learn that the faint noise beside a word is speech.
    data = mixtures(snr=(15.0, 45.0), white=0.5)
    detector = counted(HMMseg, data(), rounds=7)
    detector.threshold = 0.9
    checkpoints.save(detector, checkpoints.WEIGHTS / "hmmseg.safetensors", credits=CREDITS)


if __name__ == "__main__":
    main()
