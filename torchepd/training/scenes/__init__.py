"""Ways to make clean, labelled speech sound like what users bring."""
