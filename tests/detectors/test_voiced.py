import os

import pytest
import torch

import torchepd
from tests.helpers import padded
from tests.speech import scene
from torchepd.detectors.voiced import PHONES, VOWELS, vowel_margin


@pytest.fixture(scope="module")
def voiced():
    return torchepd.load("voiced")


def test_the_inventory_and_the_margin():
    assert (len(VOWELS), len(set(PHONES))) == (15, 39)
    densities = torch.tensor([1.0, 7, 3, 5, -2, 0, 4, -9])
    assert vowel_margin(densities, 4, 2) == (7 + 5) / 2 - (4 + 0) / 2


def test_two_votes_of_three(voiced):
    contours = torch.tensor([-60.0, 0, 0, -5]).repeat(1, 60, 1)
    contours[0, 10:30, :2] = torch.tensor([-1.0, 20])
    contours[0, 40:45, :2] = torch.tensor([-1.0, 2])  # loud, but no louder than the noise
    contours[0, 20:45, 2] = 0.9
    contours[0, 25:35, 3] = 4
    probs, speech = voiced.decide(contours, torch.tensor([60]), 0.5)
    votes = [0] * 10 + [1] * 10 + [2] * 5 + [3] * 5 + [2] * 5 + [1] * 10 + [0] * 15
    assert (3 * probs[0]).round().tolist() == votes
    assert speech[0].nonzero()[:, 0].tolist() == list(range(20, 35))


def test_a_centre_for_each_vowel_and_none_in_a_fricative(voiced):
    scenes = [scene(0, 8000, 30, (name,)) for name in ("six", "seven", "stop")]
    batch = padded([torch.from_numpy(audio) for audio, _ in scenes])
    centres, segments = voiced.centres(*batch), voiced.segments(*batch).tolist()
    assert centres[:, 0].tolist() == [0, 1, 1, 2]
    for row, sample in centres.tolist():
        assert any(r == row and start <= sample < end for r, start, end in segments)
    for row, start, _ in segments:
        assert start / 8000 > scenes[row][1][0][0] + 0.05  # each word opens with an s
    assert torch.equal(torch.jit.script(voiced).centres(*batch), centres)


def test_no_centres_without_speech(voiced):
    noise = torch.randn(2, 24000, generator=torch.Generator().manual_seed(0))
    for waveforms in (noise, noise[:0], noise[:, :0], noise[:, :9], torch.ones(1, 9000)):
        assert voiced.centres(waveforms).shape == (0, 2)
    with pytest.raises(ValueError, match="NaN"):
        voiced.centres(noise / 0)


@pytest.mark.skipif("TORCHEPD_CORPUS" not in os.environ, reason="needs the corpus")
def test_vowels_of_held_out_arctic_sentences():
    from recipes.corpus import manifest
    from recipes.papers.voiced_islands import phone_tables
    from recipes.voiced import held_out
    from torchepd.io.labels.manifests import read_manifest

    entries = [entry for entry in read_manifest(manifest("speech")) if held_out(entry)]
    vowels, _, unvoiced = phone_tables(entries, {}, ["voiced", "voiced, segments"], 0)
    found, marked = ({row[0]: float(row[1]) for row in t.rows} for t in (vowels, unvoiced))
    for name in ("`voiced`", "`voiced`, segments"):
        assert found[name] >= 75 and marked[name] <= 5
