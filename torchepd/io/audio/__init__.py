"""Audio and video files. `file.AudioFile` is the way in, and `excerpts` writes cuts.

It opens one of `sources`, checks its `headers`, and picks one of two `decoders`: libsndfile, or
`ffmpeg`. What they give is joined and mixed by `samples`, and `clock` has a player's times for it.
A cut is brought to the wanted `conversion`, written by an `encoder`, and given its `metadata`.
"""
