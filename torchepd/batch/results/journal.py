"""The record of finished recordings that `--resume` continues from."""

import errno
import hashlib
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchepd.batch.plan.jobs import Job, Outcome, member_job
from torchepd.batch.plan.options import Options
from torchepd.compat import LATER_SETTINGS
from torchepd.detectors.base import Detector
from torchepd.io.archives import Member
from torchepd.io.labels.entries import apart
from torchepd.segments import Segment
from torchepd.segments.options import ALWAYS_STORED, OPTIONS, options_of

_MARK = b"torchepd progress"
_SECOND_OPTIONS = ("min_level", "max_chunk", "min_chunk")  # which version 2 always lists
_UNSTAMPED = (".wav", ".flac", ".aif", ".aiff", ".au", ".sph")


def fingerprints(detector: Detector, options: Options) -> dict[int, str]:
    """For each version of the file that can tell: what differs between runs that must not mix."""
    track, column = options.track, options.column
    own = options_of(detector)
    segmenting = [float(own.pop(name) or 0) for name in ALWAYS_STORED]
    later = [float(own.pop(name) or 0) for name in _SECOND_OPTIONS]

    def first(version: int) -> list[object]:
        neutral = LATER_SETTINGS[version].items()
        settings = dict(item for item in detector.settings.items() if item not in neutral)
        return [type(detector), settings, segmenting, options.cut]

    described = {2: [*first(2), later, track, column]}
    if [later, track, column] == [[OPTIONS[n].default for n in _SECOND_OPTIONS], None, "audio"]:
        described[1] = first(1)
    newer = {name: value for name, value in own.items() if value != OPTIONS[name].default}
    newer["max_pause"] = options.max_pause
    newer |= {name: 1.0 for name in ("invert", "use_labels", "mute") if getattr(options, name)}
    newer |= {name: value for name, value in vars(options.conversion).items() if value}
    newer |= dict(sorted(options.rules.items()))
    newer |= {"quality": 1.0, **options.limits} if options.quality else {}
    newer["half_encoder"] = getattr(detector, "half_encoder", None) or None
    if given := {name: value for name, value in newer.items() if value is not None}:
        described = {2: [*described[2], given]}  # so that a run without them matches a release's
    digests = {version: hashlib.sha256(repr(own).encode()) for version, own in described.items()}
    for tensor in detector.state_dict().values():
        for digest in digests.values():
            digest.update(tensor.cpu().numpy().tobytes())
    return {version: digest.hexdigest() for version, digest in digests.items()}


class Journal:
    """A file with a line for each finished job, only ever appended to.

    A kill or a full disk can tear its last line, which resuming drops. A job is known by its
    file's path, size and time of change, so a file that has changed since is done again.

    Args:
        settings: the run's `fingerprints`.

    Attributes:
        was_there: whether an earlier run left it.
        adds: whether the run began with `--resume`, and so adds to an output that was there.
    """

    def __init__(self, path: Path, settings: Mapping[int, str], *, resume: bool) -> None:
        self.path = path
        self._done: dict[bytes, bytes] = {}  # an outcome is empty if it must be found again
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("a+b", buffering=0)
        try:
            self._lock()
            self._load(settings, resume)
        except BaseException:
            self._file.close()
            raise

    def close(self) -> None:
        """Let another run have it."""
        self._file.close()

    def __contains__(self, job: Job) -> bool:
        return bool(self._done) and bool(self._done.get(_key(job)))

    def outcome(self, job: Job) -> Outcome:
        """What an earlier run recorded for `job`."""
        stored = json.loads(self._done[_key(job)])
        if not job.is_shard:
            return _restored(stored)
        members = []
        for name, own_id, key, target, own in stored[0]:
            member = Member(job.path, name, own_id, key=key)
            own_job = member_job(job._replace(id=own_id, target=target, remote=None), member)
            members.append((own_job, _restored(own)))
        return Outcome(members=members)

    def recordings(self) -> Iterator[tuple[str, object]]:
        """The path and the channel of each job that an earlier run recorded."""
        for path, channel, *_ in map(json.loads, self._done):
            yield path, channel

    def record(self, finished: Sequence[tuple[Job, Outcome]]) -> None:
        """Append the jobs that succeeded; failures are tried again, and so is standard input.

        A shard can be read only from its start, so one failed member fails it.
        """
        lines = [
            b"%s\t%s\n" % (_key(job), json.dumps(_stored(outcome)).encode())
            for job, outcome in finished
            if not (outcome.error or job.source or any(own.error for _, own in outcome.members))
        ]
        self._append(b"".join(lines))

    def remove(self) -> None:
        """Delete the file, once the output is complete."""
        if sys.platform == "win32":
            self._file.close()
        self.path.unlink(missing_ok=True)

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # some network file systems have no locks; go without
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    raise ValueError(f"{self.path}: another run is writing this output") from None

    def _load(self, settings: Mapping[int, str], resume: bool) -> None:
        self._file.seek(0)
        data = self._file.read()
        if not data.startswith(_MARK[: len(data)]):
            raise ValueError(f"{self.path}: is in the way, and is no record of torchepd's progress")
        headers = {n: b"%s %d %s" % (_MARK, n, own.encode()) for n, own in settings.items()}
        self.was_there, self.adds = b"\n" in data, resume
        sound = 0
        if resume and self.was_there:
            is_older = data.startswith(_MARK + b" 1 ")
            if not data.startswith(tuple(headers.values())):
                raise ValueError(
                    f"{self.path}: that run had another command, detector or options; repeat "
                    "those, or leave out --resume to start again (a new release may have "
                    "retrained the detector)"
                )
            sound = data.index(b"\n") + 1
            self.adds = data[:sound].endswith(b"adds\n")
            for line in data[sound:].split(b"\n")[:-1]:
                key, _, outcome = line.partition(b"\t")
                if b"\0" in line or not outcome.endswith(b'""]'):  # as a power cut leaves it
                    break
                self._done[key] = _renewed(key, outcome) if is_older else outcome
                sound += len(line) + 1
        self._file.truncate(sound)
        self._append(b"" if sound else headers[2] + (b" adds\n" if resume else b" replaces\n"))

    def _append(self, data: bytes) -> None:
        while data:
            data = data[self._file.write(data) :]


def _stored(outcome: Outcome) -> Sequence[object]:
    """For JSON. It ends with the empty error, by which a whole line is known."""
    members = [
        [job.member.name, job.id, job.member.key, job.target, _stored(own)]
        for job, own in outcome.members
        if job.member
    ]
    if members:
        return [members, ""]
    shape = outcome.rate, outcome.frames, outcome.channels
    notes = [outcome.warning, *[outcome.quality] * bool(outcome.quality), ""]
    return [outcome.rows, *shape, outcome.steps, outcome.speech or "", *notes]


def _restored(stored: list[Any]) -> Outcome:
    rows, rate, frames, channels, steps, speech, warning, *quality, _ = stored
    speech = [] if isinstance(speech, str) else speech  # earlier releases have a warning there
    return Outcome(
        rows=[[Segment(*segment) for segment in row] for row in rows],
        rate=rate,
        frames=frames,
        channels=channels,
        steps=tuple((at, lead) for at, lead in steps),
        warning=warning,
        speech=[[Segment(*segment) for segment in row] for row in speech],
        quality=quality[0] if quality else (),
    )


def _renewed(key: bytes, stored: bytes) -> bytes:
    """An outcome from a file of version 1, unless gaps or damage may have shifted its times."""
    rows, rate, frames, channels, *notes = json.loads(stored)
    if len(notes) > 2:  # appended since
        return stored
    if frames and not any(notes) and json.loads(key)[0].lower().endswith(_UNSTAMPED):
        return json.dumps([rows, rate, frames, channels, [], "", "", ""]).encode()
    return b""


def _key(job: Job) -> bytes:
    labels: list[object] = [] if job.labels is None else [apart(job.labels), job.labels_clock]
    labels += [] if job.track is None else [job.track]
    return json.dumps([job.identity, job.channel, job.stamp, job.target, *labels]).encode()
