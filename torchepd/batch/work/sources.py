"""Where a worker gets a recording's bytes: from a disk, an archive, a download or a shard."""

from collections.abc import Generator
from contextlib import closing
from typing import IO, Any, cast

from torchepd.batch.plan import naming
from torchepd.batch.plan.jobs import TASK_FILES, Job, Task, member_job, weight
from torchepd.batch.plan.options import Options
from torchepd.io import archives
from torchepd.io.audio.sources import AudioSource, NamedBytes
from torchepd.io.remote import Remote


class Sources:
    """Keeps one worker's place in an archive or a shard, and its last download. Close it."""

    def __init__(self, options: Options) -> None:
        self._column, self._conversion = options.column, options.conversion
        self._archives = archives.Reader()
        self._download: _Download | None = None
        self._shard: Generator[tuple[Job, bytes], None, None] | None = None
        self._streamed: dict[str, bytes] = {}  # by path, the members that were handed out last

    def fetched(self, task: Task) -> list[Job]:
        """The jobs, with the bytes of those members that only one pass in order reaches cheaply."""
        carrying = self._archives.carrying
        return [job._replace(member=carrying(job.member)) if job.member else job for job in task]

    def of(self, job: Job) -> AudioSource:
        """What to decode for a job."""
        if job.member is not None:
            data = self._streamed.get(job.path)
            return NamedBytes(job.path, self._archives.read(job.member) if data is None else data)
        if job.remote is None:
            return job.source or job.path
        if self._download is None or self._download.remote != job.remote:
            self._drop_download()
            self._download = _Download(job.remote)
        return cast(IO[bytes], self._download)

    def open_shard(self, shard: Job, skipped: int) -> None:
        """Start to stream a shard, after its first `skipped` members."""
        self.close()
        self._shard = self._members(shard, skipped)

    def next_members(self, size: int) -> list[Job]:
        """The open shard's next task, of about `size` bytes of PCM; an empty one at its end."""
        self._streamed, task = {}, []
        for job, data in self._shard or ():
            self._streamed[job.path] = data
            task.append(job)
            if (size := size - weight(job)) <= 0 or len(task) == TASK_FILES:
                break
        return task

    def close(self) -> None:
        """Release all that it keeps."""
        self._archives.close()
        self._drop_download()
        if self._shard is not None:
            self._shard.close()
        self._shard, self._streamed = None, {}

    def _members(self, shard: Job, skipped: int) -> Generator[tuple[Job, bytes], None, None]:
        assert shard.remote is not None
        targets = naming.Taken(str.casefold)
        with closing(cast(Any, archives.streamed(shard.remote, self._column))) as members:
            for index, member in enumerate(members):
                job = shard._replace(id=member.id, remote=None)
                if shard.target:
                    target = naming.member_target(shard, member.name, targets, self._conversion)
                    job = job._replace(target=target)
                if index >= skipped:
                    listed = member._replace(data=None, in_order=False, remote=None)
                    yield member_job(job, listed), member.data or b""

    def _drop_download(self) -> None:
        if self._download is not None:
            self._download.close()
        self._download = None


class _Download:
    """A remote file's copy, under the name that messages give it."""

    def __init__(self, remote: Remote) -> None:
        self.remote, self.name = remote, str(remote)
        self._file = remote.copy()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)
