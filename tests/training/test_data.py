import numpy as np
import pytest
import torch

from torchepd.training.data import SILENCE, SPEECH, UNKNOWN, RecordingData
from torchepd.training.recordings import Recording

RATE = 1000


def recordings(count=12):
    """Each is a constant of its own, between two silences of 0.1 s."""
    made = []
    for index in range(count):
        length = 300 + 170 * (index * 5 % count)
        audio = np.pad(np.full(length, index + 1, np.float32), 100)
        made.append(Recording(str(index), audio, [(0.1, 0.1 + length / RATE)]))
    return made


def test_an_epoch_holds_each_recording_once_with_its_labels_in_place():
    data = RecordingData(recordings(), RATE, silence=(0.05, 0.2), batch_seconds=6)
    batches = list(data)
    assert sorted(torch.cat([b.indices for b in batches]).tolist()) == list(range(12))
    assert sum(b.lengths.sum() for b in batches) > 0.8 * sum(b.waveforms.numel() for b in batches)
    for batch in batches:
        assert batch.waveforms.numel() <= 6 * RATE
        assert torch.equal(
            batch.waveforms, (batch.labels == SPEECH) * (batch.indices[:, None] + 1.0)
        )
        assert torch.equal((batch.labels != UNKNOWN).sum(1), batch.lengths)
        assert torch.equal(batch.labels.argmax(1), batch.offsets + 100)
        assert torch.equal((batch.frame_labels(7) != UNKNOWN).sum(1), -(-batch.lengths // 7))


@pytest.mark.parametrize("noise", [[], [np.sin(np.arange(700, dtype=np.float32))]])
def test_snr_is_measured_over_the_speech(noise):
    options = {"silence": (2.0, 3.0), "seed": 3}
    [clean] = RecordingData(recordings(3), RATE, **options)
    [noisy] = RecordingData(recordings(3), RATE, noise=noise, snr=(10, 10), **options)
    power = (noisy.waveforms - clean.waveforms).square().sum(1) / clean.lengths
    assert (10 * ((clean.indices + 1) ** 2 / power).log10()).tolist() == pytest.approx(
        [10] * 3, abs=0.3
    )


def test_seed_and_epoch_decide_the_noise():
    def noise(seed, epoch, vary):
        data = RecordingData(recordings(2), RATE, snr=(0, 20), seed=seed, vary=vary)
        return next(data.batches(epoch)).waveforms

    assert torch.equal(noise(0, 0, False), noise(0, 1, False))
    assert torch.equal(noise(0, 1, True), noise(0, 1, True))
    assert not torch.equal(noise(0, 0, True), noise(0, 1, True))
    assert not torch.equal(noise(0, 0, False), noise(1, 0, False))


def test_devices_get_equal_shares_that_cover_the_epoch():
    data = RecordingData(recordings(7), RATE, batch_seconds=0.1)
    shares = [[int(b.indices) for b in data.batches(0, rank, 2)] for rank in (0, 1)]
    assert [len(share) for share in shares] == [4, 4]
    assert set(shares[0] + shares[1]) == set(range(7))


def test_only_the_added_silence_of_an_unlabelled_recording_is_known():
    [batch] = RecordingData([Recording("", np.ones(5, np.float32))], RATE, silence=(0.002, 0.002))
    assert batch.labels.tolist() == [[SILENCE] * 2 + [UNKNOWN] * 5 + [SILENCE] * 2]


def test_long_recordings_are_cut_with_their_labels():
    long = recordings()[7]
    data = RecordingData([long], RATE, max_seconds=0.5)
    np.testing.assert_array_equal(np.concatenate([r.audio for r in data.recordings]), long.audio)
    [batch] = data
    assert batch.lengths.max() <= 500
    assert torch.equal(batch.labels == SPEECH, batch.waveforms > 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snr": (20, 10)}, "lowest first"),
        ({"snr": (np.nan, np.nan)}, "finite"),
        ({"silence": (-1, 1)}, "silence must"),
        ({"noise": [np.ones(9)]}, "needs an snr"),
        ({"noise": [np.zeros(9)], "snr": (0, 0)}, "all silent"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        RecordingData(recordings(1), RATE, **options)
