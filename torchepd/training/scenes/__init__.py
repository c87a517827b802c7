"""Scenes: clean, labelled speech made to sound like what users bring.

`composer` draws one of the `kinds` by the table in `chances`. A kind lays out phrases of the
`talkers` on `tracks`, perhaps in other `manners`; the `mixer` adds a room and the `backdrop`; and
the result passes through a `channel`. `supply` turns scenes into batches.
"""
