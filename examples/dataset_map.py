"""Add a column of speech segments to Parquet files, with Hugging Face's `datasets`.

python examples/dataset_map.py clips.parquet with_speech.parquet
"""

import sys

from datasets import Audio, Dataset, Features, Value

import torchepd


def find_speech(row):
    return {"speech": [segment._asdict() for segment in torchepd.detect(row["audio"])]}


# torchepd decodes the bytes itself, so neither torchcodec nor a system FFmpeg is needed.
clips = Dataset.from_parquet(sys.argv[1]).cast_column("audio", Audio(decode=False))
# Stating the new column's type lets the first clips be without speech.
speech = [dict.fromkeys(torchepd.Segment._fields, Value("float64"))]
features = Features({**clips.features, "speech": speech})
clips.map(find_speech, features=features).to_parquet(sys.argv[2])
