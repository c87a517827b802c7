"""Scenes of people who talk in their usual voices."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from torchepd.training.data import SILENCE, SPEECH, UNKNOWN
from torchepd.training.scenes import codecs, manners, vocoder
from torchepd.training.scenes.sounds import RATE, log_uniform, wander
from torchepd.training.scenes.stage import Stage
from torchepd.training.scenes.tracks import (
    FFT_SIZE,
    FRAMES,
    LENGTH,
    Phrase,
    add,
    empty_track,
    gain,
    gaps,
    looped,
    loud_rms,
    peaking_at_one,
    rms,
    say,
)

BREATH_FRAMES = 35  # a shorter pause in a conversation may be kept or not


def phrases(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Words and sentences with long pauses, and so with many edges."""
    voice, at = empty_track(), int(rng.uniform(-0.4, 1.8) * RATE)
    spliced, spread = rng.random() < stage.chances.spliced, rng.uniform(0, 4)
    while at < LENGTH:
        shares = (
            stage.talkers.short
            if rng.random() < stage.chances.phrase_is_word
            else stage.talkers.any
        )
        phrase = _closer(stage, rng, stage.talkers.phrase(rng, shares))
        level = rng.normal(0, spread / 3)
        if spliced:  # the clip brings its own background, which starts and stops with it
            real = rng.random() < stage.chances.real_splice
            own = stage.backdrop.bed(rng, LENGTH) if real else stage.banks.hiss.draw(rng)
            own = looped(rng, own, len(phrase.audio))
            add(voice, own, at, gain(level + rng.uniform(-42, -14)) / rms(own))
        at = say(voice, labels, phrase, at, level) + int(rng.uniform(0, 2.2) * RATE)
    if rng.random() < stage.chances.sounds_in_pauses:
        stage.backdrop.add_foreground(rng, voice, labels)
    return stage.mixer.mixed(
        rng, stage.mixer.heard(rng, voice, 0.22), labels, -_any_snr(stage, rng)
    )


def rivalry(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """A few words, or none, against a dog, a baby, music or other real noise."""
    voice, noise = empty_track(), empty_track()
    at = int(rng.uniform(0.2, 2) * RATE) if rng.random() < stage.chances.rival_has_words else LENGTH
    while at < LENGTH:
        shares = (
            stage.talkers.short if rng.random() < stage.chances.rival_is_word else stage.talkers.any
        )
        at = say(voice, labels, stage.talkers.phrase(rng, shares), at)
        at += int(rng.uniform(0.8, 2.5) * RATE)
    snr = rng.uniform(-3, 8) if rng.random() < stage.chances.rival_is_loud else rng.uniform(8, 28)
    add(noise, stage.backdrop.lively_bed(rng), 0, gain(-snr))
    spectrum = stage.mixer.heard(rng, voice, 0.1) + stage.mixer.heard(rng, noise, 0.15)
    audio = fft.irfft(spectrum)[:LENGTH]
    stage.mixer.add_floor(rng, audio, -snr - rng.uniform(15, 55))
    return audio


def meeting(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Turns that overlap, from near and far, among the noises of people."""
    voices, at = (empty_track(), empty_track()), int(rng.uniform(-1.5, 1.8) * RATE)
    spread, crowded = rng.uniform(0, 22), rng.random() < stage.chances.crowded
    while at < LENGTH:
        shares = (
            stage.talkers.long
            if rng.random() < stage.chances.long_meeting_turn
            else stage.talkers.any
        )
        phrase = _closer(stage, rng, stage.talkers.phrase(rng, shares))
        end = say(voices[rng.integers(2)], labels, phrase, at, -rng.uniform(0, spread))
        at = max(end + int(rng.uniform(-4 if crowded else -1, 1) * RATE), at + RATE // 2)
    if rng.random() < stage.chances.moving_talker:
        voices[0][:] *= np.exp(wander(rng, 1.5, FFT_SIZE) * 0.6).clip(0.4, 3).astype(np.float32)
    spectrum = stage.mixer.heard(rng, voices[0], 0.5) + stage.mixer.heard(rng, voices[1], 0.7)
    return stage.mixer.mixed(
        rng, spectrum, labels, -spread * 0.8 - _any_snr(stage, rng), bustle=0.35
    )


def conversation(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Unbroken talk with hesitations and laughs, as a recorder on a table hears it.

    A laugh amid talk, and a pause for breath, may be kept or not: they teach nothing.
    """
    voice, at = empty_track(), int(rng.uniform(-1.5, 1) * RATE)
    spread = rng.uniform(0, 14)
    while at < LENGTH:
        turn = stage.talkers.turn(rng, rng.uniform(0.4, 3), stage.talkers.long)
        draw, level = rng.random(), -rng.uniform(0, spread)
        if draw < stage.chances.hesitation:
            turn = manners.hesitation(rng, turn)
        elif draw < stage.chances.hesitation + stage.chances.laugh:
            laugh = stage.backdrop.laugh(rng)
            turn = Phrase(laugh, np.zeros((0, 2)), np.array([[0, len(laugh)]]))
        at = say(voice, labels, turn, at, level) + int(log_uniform(rng, 0.05, 0.9) * RATE)
        at -= RATE // 8
    for end, start in gaps(labels != SILENCE):
        labels[end:start] = UNKNOWN if start - end < BREATH_FRAMES else SILENCE
    snr = spread / 2 + rng.uniform(0, 22)
    audio = stage.mixer.mixed(rng, stage.mixer.heard(rng, voice, 0.6), labels, -snr, bustle=0.3)
    return (
        codecs.through_any(rng, peaking_at_one(audio))
        if rng.random() < stage.chances.encoded_conversation
        else audio
    )


def banter(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Quick turns that cut into each other. A laugh that joins them is kept with them."""
    voice, at = empty_track(), int(rng.uniform(-1.5, 1.2) * RATE)
    spread = rng.uniform(0, 12)
    while at < LENGTH:
        turn = stage.talkers.turn(rng, rng.uniform(0.4, 2.5), stage.talkers.long)
        at = say(voice, labels, turn, at, -rng.uniform(0, spread))
        if rng.random() < stage.chances.joining_laugh:
            laugh = (stage.backdrop.laugh if rng.random() < 0.6 else stage.backdrop.clear_laugh)(
                rng
            )
            laugh = laugh[: int(1.2 * RATE)] / np.float32(loud_rms(laugh))
            joined = Phrase(laugh, np.array([[0, len(laugh)]]), np.zeros((0, 2)))
            at = say(voice, labels, joined, at - int(rng.uniform(0, 0.6) * RATE), -spread / 2)
        at += int((log_uniform(rng, 0.1, 1.3) - 0.35) * RATE)
    for end, start in gaps(labels == SPEECH):
        labels[end:start] = UNKNOWN if start - end < BREATH_FRAMES else labels[end:start]
    snr = spread / 2 + rng.uniform(2, 25)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, voice, 0.6), labels, -snr, bustle=0.2)


def poor_line(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Sentences that hardly stand out of the static; the composer puts them on the air."""
    audio = radio(stage, rng, labels)
    static = looped(rng, stage.banks.hiss.draw(rng), LENGTH)
    spectra = fft.rfft(np.stack([audio, static]), FFT_SIZE) * stage.banks.narrow_bands.draw(rng)
    audio, static = fft.irfft(spectra)[:, :LENGTH]
    audio = audio / loud_rms(audio) + static * gain(-rng.uniform(4, 17)) / rms(static)
    if rng.random() >= stage.chances.digital_radio:
        return audio
    pitch = log_uniform(rng, 90, 240) * np.exp(wander(rng, rng.uniform(300, 1200), FRAMES) * 0.15)
    source = vocoder.glottis(rng, pitch, rng.random())
    return vocoder.synthesise(rng, vocoder.analyse(audio), source, log_uniform(rng, 0.01, 0.5))


def radio(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Sentences close to a microphone; the composer puts them on the air."""
    voice, at = empty_track(), int(rng.uniform(-0.5, 1.2) * RATE)
    while at < LENGTH:
        at = say(voice, labels, stage.talkers.phrase(rng, stage.talkers.any), at)
        at += int(rng.uniform(0, 1.2) * RATE)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, voice, 0.1), labels, -rng.uniform(10, 45))


def call(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Two people in turn, one much quieter: down a line, or across the room."""
    near, far, at = empty_track(), empty_track(), int(rng.uniform(-0.8, 0.8) * RATE)
    drop, replying = rng.uniform(10, 42), rng.random() < stage.chances.far_end_first
    while at < LENGTH:
        shares = (
            stage.talkers.long if rng.random() < stage.chances.long_call_turn else stage.talkers.any
        )
        turn = stage.talkers.turn(rng, rng.uniform(0.6, 3.2), shares)
        at = say(far if replying else near, labels, turn, at, -drop * replying)
        at += int(log_uniform(rng, 0.05, 1.2) * RATE)
        replying ^= rng.random() < stage.chances.turn_taken
    line = rng.random() < stage.chances.down_a_line
    band = (
        stage.banks.narrow_bands
        if rng.random() < stage.chances.narrow_line
        else stage.banks.passbands
    )
    spectrum = stage.mixer.heard(rng, far, 0.1 if line else 0.5, band.draw(rng) if line else None)
    spectrum += stage.mixer.heard(rng, near, 0.3 * (drop < 22))
    return stage.mixer.mixed(rng, spectrum, labels, -drop - rng.uniform(5, 35), softest=-drop)


def edited(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Trimmed or synthesised words: a sudden /s/ out of silence is no spliced background."""
    audio, at = np.zeros(LENGTH, np.float32), int(rng.uniform(0, 1.2) * RATE)
    while at < LENGTH:
        phrase = stage.talkers.as_recorded(rng, stage.talkers.short)
        if len(spans := phrase.spans):
            late = rng.uniform(0, min(0.05 * RATE, np.ptp(spans[0]) / 4))
            phrase = phrase.cut(spans[0, 0] + late, spans[-1, 1] + 1)
            if rng.random() < stage.chances.brightened:
                bright = phrase.audio + np.diff(phrase.audio, prepend=0) * rng.uniform(0, 6)
                phrase = phrase._replace(audio=bright / rms(bright))
        at = say(audio, labels, phrase, at, rng.uniform(-3, 3))
        at += int(rng.uniform(0.25, 1.6) * RATE)
    if rng.random() < stage.chances.edited_hiss:
        stage.mixer.add_floor(rng, audio, rng.uniform(-75, -30))
    return audio


def _closer(stage: Stage, rng: Generator, phrase: Phrase) -> Phrase:
    """Often with less of the recording's own background at its ends."""
    if not phrase.spans.size or rng.random() < stage.chances.whole_clip:
        return phrase
    before, after = rng.uniform([0.03, 0.05], 0.4) * RATE
    return phrase.cut(phrase.spans[0, 0] - before, phrase.spans[-1, 1] + after)


def _any_snr(stage: Stage, rng: Generator) -> float:
    return rng.uniform(-4, 14) if rng.random() < stage.chances.loud_noise else rng.uniform(14, 46)
