import itertools

import pytest
import torch

import torchepd
from tests.spoken import said, write_words
from torchepd.cli import main
from torchepd.detectors.voiced import PHONES
from torchepd.training.hmms.monophones import align, chain_of, timed_states
from torchepd.training.train import train

SAID = {"seven": "S EH1 V AH0 N", "six": "S IH1 K S", "stop": "S T AA1 P"}


def test_phone_times_become_thirds():
    phones = [[0, 0.1, "pau"], [0.1, 0.4, "ae"], [0.4, 1.0, "AX"]]
    states = timed_states(phones, torch.arange(11) / 10 + 0.05)
    assert states.tolist() == [-1, 3, 4, 5, 6, 6, 7, 7, 8, 8, -1]
    assert chain_of("AE1 sil aa").tolist() == [3, 4, 5, 0, 1, 2]


def test_alignment_is_the_best_of_all_that_keep_the_order():
    densities = torch.randn(2, 7, 9, generator=torch.Generator().manual_seed(0))
    chains, sizes, lengths = torch.tensor([[4, 1, 4, 8], [2, 7, 0, 0]]), [4, 2], [7, 5]
    got = align(densities, torch.tensor(lengths), chains, torch.tensor(sizes))
    for row, (size, length) in enumerate(zip(sizes, lengths, strict=True)):
        orders = itertools.combinations_with_replacement(range(size), length)
        paths = [chains[row, list(order)] for order in orders if len(set(order)) == size]
        best = max(paths, key=lambda path, row=row: densities[row, range(len(path)), path].sum())
        assert torch.equal(got[row, :length], best)


def test_fine_tuning_moves_only_the_phones_that_it_meets(tmp_path):
    manifest = write_words(tmp_path, pronunciation=lambda row: SAID[row["text"]])
    output = tmp_path / "tuned.safetensors"
    options = ["--detector", "voiced", "--epochs", "2", "-o", str(output)]
    assert main(["train", str(manifest), *options]) == 0
    before, after = torchepd.load("voiced"), torchepd.load(output)
    changed = (before.phones.means != after.phones.means).flatten(1).any(1)
    moved = {phone for phone, flag in zip(PHONES, changed, strict=True) if flag}
    assert {"s", "aa", "ih"} <= moved <= {"s", "eh", "v", "ah", "n", "ih", "k", "t", "aa", "p"}
    assert len(after.centres(torch.from_numpy(said("six", 100, 8000)[0])[None])) == 1


def test_from_scratch_learns_what_the_phone_times_say(tmp_path):
    def phones(row):  # as if the pause and hiss that open each word were the vowels
        hiss = [[0.2 + i / 30, 0.2 + (i + 1) / 30, p] for i, p in enumerate(PHONES[:5])]
        return hiss + [[0.45 + i / 25, 0.49 + i / 25, p] for i, p in enumerate(PHONES[-5:])]

    manifest = write_words(tmp_path, phones=phones)
    voiced = train(manifest, tmp_path / "out", detector="voiced", from_scratch=True, epochs=1)
    audio = torch.from_numpy(said("seven", 100, 8000)[0])[None]
    margin = voiced.contours(voiced.features(audio))[0, :, 3]
    assert (margin[24:35] > 0).all() and (margin[48:60] < 0).all()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "needs rows with `phones`"),
        ({"pronunciation": lambda _: "s qq"}, "'qq' is no ARPAbet phone"),
        ({"phones": lambda _: ["s", "ih"]}, "must be a list of"),
        ({"pronunciation": lambda _: "s ih"}, "5 vowels and 5 consonants"),
    ],
)
def test_unusable_manifests(tmp_path, fields, message):
    with pytest.raises(ValueError, match=message):
        train(
            write_words(tmp_path, **fields), tmp_path / "out", detector="voiced", from_scratch=True
        )
