"""Doing it: from jobs to outcomes, on this machine's cores and device or on Ray."""
