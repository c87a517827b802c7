"""The command line with the simulated device present, from the repository's root:

python -m tests.simulated [memory=BYTES] [breaks_after=N] detect AUDIO --device privateuseone
"""

import itertools
import json
import sys

from tests.simulated import plugged_in
from torchepd.cli import main

if __name__ == "__main__":
    pairs = [word.split("=") for word in itertools.takewhile(lambda w: "=" in w, sys.argv[1:])]
    with plugged_in(**{name: json.loads(value) for name, value in pairs}):
        sys.exit(main(sys.argv[1 + len(pairs) :]))
