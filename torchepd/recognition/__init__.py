"""Isolated-word recognisers, by which the papers judge a detector. This file imports no torch."""

METHODS: dict[str, str] = {
    "whole-word": "whole_word:WholeWord",
    "islands": "islands:Islands",
    "islands-reference": "whole_word:IslandsReference",
    "islands-as-published": "islands:PublishedIslands",
    "islands-reference-as-published": "whole_word:PublishedReference",
}
