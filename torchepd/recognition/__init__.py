"""Isolated-word recognisers, by which the papers judge a detector. This file imports no torch."""

METHODS: dict[str, str] = {
    "whole-word": "whole_word:WholeWord",
    "islands": "islands:Islands",
    "islands-reference": "whole_word:IslandsReference",
}
