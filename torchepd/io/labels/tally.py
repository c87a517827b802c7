"""Which labels are speech, and the count of those that are not."""

import re
from collections.abc import Sequence

from torchepd.io import names
from torchepd.io.labels.records import Label, Location, Reading

SpeechLabel = str | Sequence[str] | None
_NOT_SPEECH = frozenset(
    {"sil", "sp", "eps", "silence", "silent", "nonspeech", "nospeech", "ns", "noise", "background"}
)
_MOST_QUOTED = 8


class NoSuchLabelError(ValueError):
    """None of the labels has a text that was named as speech."""


def means_speech(text: str) -> bool:
    """False for the usual names of silence and noise, such as "sil", but not for "Silence!"."""
    if "".join(filter(str.isalnum, text.lower())) not in _NOT_SPEECH:
        return True
    return re.search(r"""\w[.!?,;…]+["'”’»]?$""", text) is not None  # noqa: RUF001


def quoted(text: str) -> str:
    """A label's text, short enough for a message."""
    return f'"{text[:40]}{"..." * (len(text) > 40)}"'


class Tally:
    """Tells speech by each label's text.

    Args:
        speech_label: the texts that mean speech; by default all but the usual names of silence.

    Attributes:
        used: how many labels were taken for speech.
    """

    def __init__(self, reading: Reading, speech_label: SpeechLabel = None) -> None:
        texts = [speech_label] if isinstance(speech_label, str) else speech_label or ()
        self.wanted = {_plain(text): text for text in texts}
        self.used = 0
        self._reading = reading
        self._met: set[str] = set()
        self._others: dict[str, None] = {}

    def takes(self, label: Label, file: Location) -> bool:
        """Whether a label is speech. One that is not is counted and named."""
        if label.text is not None and self.wanted:
            if _plain(label.text) not in self.wanted:
                self._reading.left_out += 1
                if len(self._others) <= _MOST_QUOTED:
                    self._others[quoted(label.text)] = None
                return False
            self._met.add(_plain(label.text))
        elif label.text and label.is_class and not means_speech(label.text):
            self._reading.leave_out("labels whose text means no speech", quoted(label.text))
            return False
        if label.end == label.start:
            self._reading.leave_out("point labels", f"{file} at {label.start:g} s")
            return False
        self.used += 1
        return True

    def check(self) -> None:
        """Once all is read: raise `NoSuchLabelError`, or warn of a text that no label has."""
        absent = [quoted(text) for plain, text in self.wanted.items() if plain not in self._met]
        if absent and self._others and not self._met:
            raise NoSuchLabelError(
                f"--speech-label: no label reads {' or '.join(absent)}; they read {self.others}"
            )
        for text in absent:
            self._reading.notes.add("texts of --speech-label that no label has", text)

    @property
    def others(self) -> str:
        """The first few texts that were not named as speech."""
        more = " and more" * (len(self._others) > _MOST_QUOTED)
        return ", ".join([*self._others][:_MOST_QUOTED]) + more

    def summary(self, lost: int = 0) -> str:
        """Both counts, once `lost` more have turned out to be of no use."""
        used, left_out = self.used - lost, self._reading.left_out + lost
        texts = f" (not speech: {self.others})" if self._others else ""
        return f"{used:,} label{'s' * (used != 1)} used, {left_out:,} left out{texts}"


def _plain(text: str) -> str:
    return names.composed(text).strip().casefold()
