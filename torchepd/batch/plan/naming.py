"""Ids that tell recordings apart, and each recording's place in a copy of the inputs' tree."""

import os
import re
from collections import Counter
from collections.abc import Callable, Container, Sequence
from pathlib import Path
from urllib.parse import unquote

from torchepd.batch.plan.jobs import Job, Outcome
from torchepd.io import names
from torchepd.io.audio.conversion import Conversion


class Taken:
    """Names that are given out one by one, for the members of shards. None repeats by its `key`."""

    def __init__(self, key: Callable[[str], str] = str, earlier: Sequence[str] = ()) -> None:
        self._key = key
        self._keys = set(map(key, earlier))

    def first_free(self, *stems: str, suffix: str = "") -> str:
        """The first of `stems` that is free, or else the last with -2, -3 and so on."""
        name = next((s for s in stems if self._key(s + suffix) not in self._keys), stems[-1])
        count = 1
        while self._key(name + suffix) in self._keys:
            name = f"{stems[-1]}-{(count := count + 1)}"
        self._keys.add(self._key(name + suffix))
        return name + suffix


class MemberIds:
    """Ids for the members of shards, as they come. One that is taken gains its shard's id."""

    def __init__(
        self,
        jobs: Sequence[Job],
        safe: Callable[[str], str] = names.printable,
        key: Callable[[str], str] = str,
    ) -> None:
        self._safe = safe
        is_needed = any(job.is_shard for job in jobs)
        self._taken = Taken(key, [job.id for job in jobs if is_needed and not job.is_shard])

    def recordings(self, job: Job, outcome: Outcome) -> list[tuple[Job, Outcome]]:
        """A shard's members with their outcomes, and any other job as it is."""
        return [
            (own if result.error else own._replace(id=self._id(job, own)), result)
            for own, result in outcome.members
        ] or [(job, outcome)]

    def _id(self, shard: Job, member: Job) -> str:
        return self._taken.first_free(self._safe(member.id), self._safe(f"{shard.id}/{member.id}"))


def with_ids(
    jobs: Sequence[Job],
    named: Container[int],
    folders: Sequence[str],
    safe: Callable[[str], str],
    key: Callable[[str], str],
) -> list[Job]:
    """Each recording once, with an id that `safe` leaves as it is and whose `key` is unique.

    Args:
        named: the indices of the jobs whose id a manifest gave.
    """
    readable = {index: job for index, job in enumerate(jobs) if not job.error}
    listed = {job.identity for index, job in readable.items() if index in named}
    firsts: dict[object, int] = {}
    for index, job in readable.items():
        is_own = index in named or job.labels is not None
        if is_own or job.identity not in listed:
            firsts.setdefault((job.identity, job.channel, job.track, is_own and job.id), index)
    ids = {index: jobs[index].id for index in firsts.values()}
    # Where file names repeat, their folders tell them apart, and failing that their extensions.
    for spell in (names.without_suffix, str):
        counts = Counter(ids.values())
        clashing = [i for i, name in ids.items() if counts[name] > 1 and i not in named]
        places = names.below_common_folder([_unpacked(jobs[i]) for i in clashing], folders)
        ids.update(zip(clashing, map(spell, places), strict=True))
    ids = dict(zip(ids, names.made_unique(list(map(safe, ids.values())), key), strict=True))
    return [
        job if job.error else job._replace(id=ids[index])
        for index, job in enumerate(jobs)
        if job.error or index in ids
    ]


def targets(
    jobs: Sequence[Job], folders: Sequence[str], output: Path, conversion: Conversion
) -> list[Path]:
    """Each recording's file under `output`; for a shard, its folder."""
    paths = [_unpacked(job) for job in jobs if not job.source]
    archives = {job.member.archive for job in jobs if job.member}
    archives |= {job.path for job in jobs if job.is_shard}
    inside = [*folders, *(archive_stem(as_path(archive)) for archive in archives)]
    places = iter(names.below_common_folder(paths, inside))
    wanted = [_split("stdin.wav" if job.source else next(places), job, conversion) for job in jobs]
    stems: dict[str, list[str]] = {}
    for stem, suffix in wanted:
        stems.setdefault(suffix.lower(), []).append(stem)
    unique = {suffix: iter(names.made_unique(own, str.casefold)) for suffix, own in stems.items()}
    return [output / f"{next(unique[suffix.lower()])}{suffix}" for _, suffix in wanted]


def member_target(shard: Job, name: str, taken: Taken, conversion: Conversion) -> str:
    """The file for a member of a shard, in that one's folder."""
    stem, suffix = names.without_suffix(name), conversion.suffix(name)
    return str(Path(shard.target, taken.first_free(stem, suffix=suffix)))


def as_path(path: str) -> str:
    """A path as it is, and a URL as if it were one."""
    if not names.is_url(path):
        return path
    plain = unquote(path) if path.startswith("http") else path
    return os.sep + names.inside_folder(plain.replace("://", "/", 1)).replace("/", os.sep)


def archive_stem(path: str) -> str:
    """An archive's path less its extensions. Dots alone would lead elsewhere, so they keep them."""
    return re.sub(r"(?i)(?<=[^./\\])(\.tar\.\w+|\.\w+)$", "", path)


def _unpacked(job: Job) -> str:
    """The job's path, had any archive been unpacked into a folder of the same stem."""
    if job.member is None:
        path = as_path(job.path)
        return archive_stem(path) + os.sep if job.is_shard else path
    folder = archive_stem(as_path(job.member.archive))
    return os.path.join(folder, *job.member.name.split("/"))  # noqa: PTH118


def _split(place: str, job: Job, conversion: Conversion) -> tuple[str, str]:
    """The stem and the extension of what is written for a job."""
    if job.is_shard:
        return place.rstrip("/"), ""
    mark = f"-ch{job.channel}" if job.labels is not None and isinstance(job.channel, int) else ""
    return names.without_suffix(place) + mark, conversion.suffix(place)
