"""A torchaudio data pipeline that drops silence: python pipeline.py AUDIO..."""

import sys

import soundfile
import torch
import torchaudio
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from torchepd.transforms import RemoveSilence

RATE = 16000


class Spectrograms(Dataset):
    """The mel spectrogram, `(frames, 80)`, of each file's speech."""

    def __init__(self, paths: list[str]) -> None:
        self.paths = paths
        # "keep" spares MelSpectrogram the empty waveform that a silent file would give.
        self.features = nn.Sequential(
            RemoveSilence(RATE, no_speech="keep"),
            torchaudio.transforms.MelSpectrogram(RATE, n_fft=512, hop_length=160, n_mels=80),
            torchaudio.transforms.AmplitudeToDB(),
        )

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Tensor:
        samples, rate = soundfile.read(self.paths[index], dtype="float32", always_2d=True)
        waveform = torchaudio.functional.resample(torch.from_numpy(samples.T), rate, RATE)
        return self.features(waveform).mean(0).T


def collate(items: list[Tensor]) -> tuple[Tensor, Tensor]:
    """A padded batch, and each row's frames."""
    frames = torch.tensor([len(item) for item in items])
    return nn.utils.rnn.pad_sequence(items, batch_first=True), frames


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    loader = DataLoader(Spectrograms(sys.argv[1:]), batch_size=8, num_workers=1, collate_fn=collate)
    for batch, frames in loader:
        print(f"batch {list(batch.shape)}, frames {frames.tolist()}")
