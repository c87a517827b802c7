"""How often each kind of scene comes, and how often each thing happens in one."""

from typing import NamedTuple

# Each is the function of that name in `kinds/`.
KINDS = {
    "phrases": 0.223,
    "rivalry": 0.11,
    "meeting": 0.025,
    "conversation": 0.05,
    "banter": 0.04,
    "call": 0.06,
    "radio": 0.02,
    "poor_line": 0.04,
    "edited": 0.025,
    "shouting": 0.03,
    "calling": 0.02,
    "screaming": 0.025,
    "drawling": 0.012,
    "singing": 0.012,
    "replies": 0.028,
    "whispering": 0.012,
    "syllables": 0.018,
    "foreground": 0.115,
    "clips": 0.045,
    "laughing": 0.01,
    "murmur": 0.009,
    "ambience": 0.031,
    "switched": 0.015,
    "buzzing": 0.016,
    "typing": 0.009,
}


class Chances(NamedTuple):
    """Probabilities, from 0 to 1. Give a `Composer` others as `Chances(on_air=0.5)`."""

    on_air: float = 0.13  # a scene of any kind comes over a radio or a poor line
    overloaded_sounds: float = 0.5  # sounds in the foreground are recorded as hot as shouts
    loud_noise: float = 0.58  # phrases and meetings have an SNR under 14 dB
    whole_clip: float = 0.5  # a recording keeps all of its own background
    spliced: float = 0.4  # each clip brings a background of its own
    real_splice: float = 0.3  # that background is a noise, not a hiss
    phrase_is_word: float = 0.5  # a phrase is drawn from the short recordings
    sounds_in_pauses: float = 0.1  # cries, coughs and the like fill the pauses
    rival_has_words: float = 0.75  # somebody talks against the noise
    rival_is_word: float = 0.6  # they say a word, not a sentence
    rival_is_loud: float = 0.55  # the noise is about as loud as they are
    crowded: float = 0.3  # a meeting's turns overlap by seconds
    long_meeting_turn: float = 0.6  # a turn is drawn from the long recordings
    moving_talker: float = 0.15  # a talker turns away, or moves about
    hesitation: float = 0.25  # a turn in a conversation is an "uh" or an "um"
    laugh: float = 0.1  # or else a laugh
    encoded_conversation: float = 0.15  # a conversation passes through a codec
    joining_laugh: float = 0.3  # a turn in banter ends in a laugh
    digital_radio: float = 0.25  # a poor line sends only a voice's resonances, not its waveform
    far_end_first: float = 0.3  # the quiet side of a call speaks first
    long_call_turn: float = 0.7  # a turn is drawn from the long recordings
    turn_taken: float = 0.85  # the other side speaks next
    down_a_line: float = 0.55  # the quiet side is on a line, not across the room
    narrow_line: float = 0.5  # that line is narrower than a telephone's
    brightened: float = 0.6  # an edited word is made brighter
    edited_hiss: float = 0.7  # edited words lie on hiss, not on digital silence
    real_cry: float = 0.2  # a real cry takes the place of a shout's vocal folds
    repeated_word: float = 0.2  # a shouted or whispered word is said again
    in_manner: float = 0.92  # a phrase among shouts or whispers is one too
    sung_words: float = 0.35  # singing is spoken words put to a tune, not a real singer's vowels
    real_singer: float = 0.45  # a singer lends the vocal folds to sung or screamed words
    hurried_scream: float = 0.2  # a scream is a real word played faster
    hummed_reply: float = 0.6  # a listener's reply is an "mm-hm" or its like
    hesitant_reply: float = 0.12  # or else an "uh"
    bare_hum: float = 0.4  # hum that switches on lies on hiss alone, in no room
