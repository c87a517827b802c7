"""Train the `dnhmm` checkpoint: Baum-Welch on labelled speech in noise, then by gradient."""

from recipes.corpus import CREDITS
from recipes.word_hmm import SEED, counted, mixtures
from torchepd import checkpoints
from torchepd.detectors.dnhmm import DNHMM
from torchepd.training.fit import fit
from torchepd.training.word_hmm import WordGradient


def main() -> None:
    data = mixtures(snr=(3.0, 48.0), white=0.65)
    detector = counted(DNHMM, data(), rounds=2)
    varied = data(batch_seconds=30.0, vary=True)
    fit(WordGradient(detector), varied, steps=600, seed=SEED, accelerator="cpu")
    checkpoints.save(detector, checkpoints.WEIGHTS / "dnhmm.safetensors", credits=CREDITS)


if __name__ == "__main__":
    main()
