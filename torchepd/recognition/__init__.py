"""Isolated-word recognisers, by which the papers judge a detector."""

METHODS: dict[str, str] = {}
