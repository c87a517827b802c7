"""The kinds of scene. Each takes a `Stage`, a generator and the frames' labels, which it fills.

It gives `(LENGTH,)` audio, in which speech has about unit power; levels are dB over that.
"""

from torchepd.training.scenes.kinds import speechless, talk, voices

MAKERS = {
    make.__name__: make
    for make in (
        *(
            talk.phrases,
            talk.rivalry,
            talk.meeting,
            talk.conversation,
            talk.radio,
            talk.call,
            talk.edited,
            talk.banter,
            talk.poor_line,
        ),
        *(voices.shouting, voices.calling, voices.screaming, voices.singing, voices.replies),
        *(voices.whispering, voices.syllables, voices.drawling),
        *(speechless.foreground, speechless.ambience, speechless.switched),
        *(speechless.laughing, speechless.clips, speechless.murmur),
        *(speechless.buzzing, speechless.typing),
    )
}
