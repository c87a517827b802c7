import json

import numpy as np
import pytest

from tests.recordings import speech, write

GOOD = {"snr": 40.0, "level": -26.0, "clipped": 0.0, "bandwidth": 8000, "doubt": 0.0}


@pytest.fixture
def manifest(tmp_path):
    """Writes rows beside talk.wav, hiss.wav and hush.wav. What a row leaves out is talk.wav's."""
    write(tmp_path / "talk.wav", speech()[:48000])
    for name, level in [("hiss", 0.1), ("hush", 0.001)]:
        write(tmp_path / f"{name}.wav", np.random.default_rng(0).normal(0, level, 16000))

    def manifest(rows):
        with (path := tmp_path / "rows.jsonl").open("w") as file:
            for number, row in enumerate(rows):
                usual = {"id": f"row{number}", "audio_filepath": "talk.wav", "duration": 3.0}
                row = usual | {"segments": [[0.75, 1.5]]} | row
                row |= {"quality": GOOD | row["quality"]} if "quality" in row else {}
                print(json.dumps(row), file=file)
        return path

    return manifest
