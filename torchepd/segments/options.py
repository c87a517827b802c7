"""The segment options."""


def check_seconds(name: str, value: float | None) -> None:
    """Raise `ValueError` for a duration that is negative or NaN."""
    if value is not None and not value >= 0.0:
        raise ValueError(f"{name} must be 0 seconds or more, not {value}")


def check_options(
    threshold: float,
    min_speech: float,
    min_silence: float,
    pad: float,
    max_speech: float,
    pad_end: float | None = None,
) -> None:
    """Raise `ValueError` for an option out of range, NaN included."""
    if not (threshold > 0.0 and threshold < 1.0):
        raise ValueError(f"threshold must lie strictly between 0 and 1, not {threshold}")
    for name, value in [("min_speech", min_speech), ("min_silence", min_silence), ("pad", pad)]:
        check_seconds(name, value)
    check_seconds("pad_end", pad_end)
    if not max_speech >= 0.05:
        raise ValueError(f"max_speech must be 0.05 seconds or more, not {max_speech}")
