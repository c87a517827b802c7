"""Where the recipes find their data, and whom the weights credit for it."""

import os
from pathlib import Path

CREDITS = (
    "Speech, model-labelled: LibriSpeech, Speech Commands and Arabic Speech Commands (CC BY 4.0); "
    "CMU ARCTIC, CMU AN4 and speechocean762 (free for any use); Picovoice's benchmarks "
    "(Apache-2.0). Noise: ESC-10 (CC BY 3.0); MUSAN (public domain); MS-SNSD (CC0, CC BY-SA 3.0); "
    "Blanket and AmbientSounds (CC0, CC BY, public domain); Kevin MacLeod and Mihai Sorohan "
    "(CC BY); duru-cc0-bgm and Sonic Pi (CC0). Rooms: OpenAIR (public domain, CC BY, CC BY-SA)."
)


def manifest(name: str) -> Path:
    """The manifest `name`.jsonl in the folder that `TORCHEPD_CORPUS` names."""
    folder = os.environ.get("TORCHEPD_CORPUS")
    if not folder:
        raise SystemExit("set TORCHEPD_CORPUS to the folder that holds the corpus's manifests")
    path = Path(folder) / f"{name}.jsonl"
    if not path.is_file():
        raise SystemExit(f"{path}: no such manifest")
    return path
