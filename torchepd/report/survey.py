"""A manifest's totals, distributions and extremes."""

from contextlib import suppress

from torchepd.io.labels.records import Record
from torchepd.report.figures import LENGTH, QUALITY, SHARE, Histogram
from torchepd.report.picks import Extremes, Sample
from torchepd.report.rows import Manifest, Row

LOOKED_AT = 2000  # files at most, for whatever only the disk can tell
_LISTENED_TO = 200  # recordings without speech
# For each figure that picks rows: the sign that makes the worst the highest, and what is no fault.
_WORST = {"doubt": (1, 0), "snr": (-1, -100), "clipped": (1, 0), "bandwidth": (-1, -7000)}


class Survey:
    """One pass over a manifest.

    Attributes:
        seconds, kept: of the recordings, and of their speech or their clips.
        is_exact: whether every recording's length is known. If not, `seconds` is too low.
        clips, labelled: how many rows are clips, and how many have segments or are known not to.
    """

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self.recordings = self.clips = self.labelled = 0
        self.seconds = self.kept = 0.0
        self.is_exact = True
        self.lengths, self.shares = Histogram(LENGTH), Histogram(SHARE)
        self.quality = {name: Histogram(figure) for name, figure in QUALITY.items()}
        self.extremes = {name: Extremes() for name in (*_WORST, "longest", "shortest")}
        self.sample, self.speechless = Sample(LOOKED_AT), Sample(_LISTENED_TO)
        self._opened = 0
        self._recording: object = None  # the one that the latest rows were of
        self._length: float | None = None
        self._kept = self._end = 0.0
        self._has_labels = False
        for row in manifest.rows():
            self._add(row)
        self._end_recording()

    @property
    def has_quality(self) -> bool:
        """Whether any row has been measured."""
        return any(own.unknown or any(own.counts) for own in self.quality.values())

    def _add(self, row: Row) -> None:
        record, origin = row.record, row.origin
        recording: object = row  # but clips, kept or left out, may share theirs
        if origin:
            recording = origin[0]
        elif "left_out" in row.fields:
            recording = (record.path, record.channel, record.track)
        if recording is row or recording != self._recording:
            self._end_recording()
            self._recording = recording
            self._length = self._length_of(
                Record(record.file, path=origin[0]) if origin else record
            )
        length = record.duration if origin else self._length
        if origin:
            self.clips += 1
            self._keep(length or 0.0, origin[1][1])
        elif row.segments is not None:
            self.labelled += 1
            spoken = sum(end - start for start, end in row.segments)
            self._keep(spoken, row.segments[-1][1] if row.segments else 0.0)
            if not row.segments:
                self.speechless.offer(row)
        self.sample.offer(row)
        self.lengths.add(length)
        figures = row.figures()
        for name, value in figures.items():
            if name in self.quality:
                self.quality[name].add(value)
            if value is not None and name in _WORST:
                sign, harmless = _WORST[name]
                if sign * value > harmless:
                    self.extremes[name].add(sign * value, row)
        if length and not figures and row.segments != []:
            self.extremes["longest"].add(length, row)
            self.extremes["shortest"].add(-length, row)

    def _keep(self, seconds: float, end: float) -> None:
        self._kept, self._end, self._has_labels = self._kept + seconds, max(self._end, end), True

    def _end_recording(self) -> None:
        if self._recording is not None:
            self.recordings += 1
            self.seconds += self._end if self._length is None else self._length
            self.is_exact &= self._length is not None
            self.kept += self._kept
            if self._has_labels:
                self.shares.add(self._kept / self._length if self._length else None)
        self._kept, self._end, self._has_labels = 0.0, 0.0, False

    def _length_of(self, record: Record) -> float | None:
        """What its row says, or for the first few, its file."""
        if record.duration is None and self._opened < LOOKED_AT:
            self._opened += 1
            with suppress(OSError, ValueError):
                return self.manifest.seconds(record)
        return record.duration
