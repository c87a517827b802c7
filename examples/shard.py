"""Label a WebDataset shard in place, and join the labels to its samples: python shard.py FILE...

The shard is made here from the files, in a scratch folder. Needs webdataset.
"""

import sys
import tempfile
from pathlib import Path

import webdataset

from torchepd.batch import detect_files

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        shard = str(Path(scratch) / "shard-000000.tar")
        with open(shard, "wb") as file, webdataset.TarWriter(file) as writer:  # noqa: PTH123
            for number, path in enumerate(map(Path, sys.argv[1:])):
                audio = {path.suffix[1:]: path.read_bytes()}
                writer.write({"__key__": f"{number:06d}", "json": {"name": path.name}, **audio})

        results = {result.key: result for result in detect_files(shard)}

        for sample in webdataset.WebDataset(shard, shardshuffle=False).decode(only="json"):
            result = results[sample["__key__"]]
            spans = [(round(s.start, 2), round(s.end, 2)) for s in result.segments]
            print(sample["json"]["name"], result.error or spans)
