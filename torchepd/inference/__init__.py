"""From a recording to its segments, for every caller."""
