"""From a recording to its segments, for every caller. `recording` takes these steps in turn:

1. `configure` finds the detector, and gives it the caller's options.
2. `layout` tells which axis of the samples is time.
3. `pieces` cuts the samples or the file into pieces, mixed and at the detector's rate.
4. `blocks` lays those out as overlapping windows, and keeps the frames that the detector gives.
5. `talkers`, where asked, takes out of each channel's frames what has leaked in from the others.
6. `recording.to_segments` applies the rules of `torchepd.segments`, and gives seconds.

`batch` puts many files' windows into one call. `at_rate` is the way for a module that must script.
"""
