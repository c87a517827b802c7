"""Training of the hybrids: their losses, optimiser and plan."""
