"""How good a recording's speech is, in two steps, so that no samples need be kept.

1. As audio is decoded, `profile` notes a few numbers for each 20 ms, with `clipping`'s help.
2. Once the speech is known, `figures` turns those into the five figures of any stretch.
"""
