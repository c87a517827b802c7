"""What to do: the options, the recordings, and where their results go."""
