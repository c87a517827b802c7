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
HYBRID_CREDITS = CREDITS + (
    " More speech, model-labelled: Mozilla Common Voice and Berlin EmoDB (CC0); BanglaSER and the "
    "Super Dialogue Audio Pack (CC BY 4.0); the Alphanumeric Audio Dataset (MIT); Asterisk's "
    "prompts (CC BY 3.0, CC BY-SA 3.0); the voices of SCP: Containment Breach and its Russian dub, "
    "0 A.D., OpenDungeons, Red Eclipse, Flare and Unknown Horizons (CC BY-SA 3.0 or 4.0). More "
    "sounds: the same games; kbsim (MIT); the music of Asterisk, Singularity, HyperRogue, "
    "OpenClonk and MegaGlest (CC BY-SA 3.0, CC BY 3.0); CC-Sounds, Lomiri's tones and Scratch "
    "1.4's sounds (CC0, CC BY, CC BY-SA); the Donate-a-cry corpus (ODbL 1.0). More rooms: the "
    "Aachen Impulse Response database."
)
TAUGHT_CREDITS = HYBRID_CREDITS + (
    " Singing: VocalSet (CC BY 4.0). Coughs: the open covid19-cough data set (CC0). Talk, "
    "model-labelled: simulated patient interviews of Fareez et al. (CC0 or CC BY); Gridspace-"
    "Stanford Harper Valley (Apache-2.0). Pretrained: OpenAI's Whisper (MIT), whose "
    "encoder is a part of hybrid-large, and of hybrid-xl, which taught the small hybrids."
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
