"""Decoding with PyAV. FFmpeg skips damage in silence, so all later times would come out early.

`decoder` cuts a file into `sections` and opens a `track` of each. `losses` marks the bytes that
gave no packet, `frames` decodes the others, and `timeline` puts silence where audio was lost.
"""
