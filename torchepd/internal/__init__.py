"""Helpers that the public modules share. None of their names is promised."""
