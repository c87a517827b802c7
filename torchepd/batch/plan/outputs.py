"""Where labels and audio go, and the checks that keep them off the inputs and the user's work."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from torchepd.batch.plan.inputs import Inputs
from torchepd.batch.plan.jobs import Job, unpacked_folder, unpacked_path
from torchepd.batch.plan.options import Options
from torchepd.io import names
from torchepd.io.audio.excerpts import CONTAINERS, writable_suffix
from torchepd.io.labels import writers


def with_targets(inputs: Inputs, output: Path, options: Options) -> list[Job]:
    """The jobs of `trim` or `split`, each with its place in the file or folder `output`."""
    jobs = inputs.jobs()
    readable = [job for job in jobs if not job.error]
    if is_audio_file(output):
        if len(readable) > 1:
            raise ValueError(f"{output}: several recordings need a folder, not a file")
        if output.suffix.lower() not in CONTAINERS:
            raise ValueError(f"{output}: can write only {', '.join(CONTAINERS)}")
        targets = [output]
    else:
        require_folder(output)
        if any(output.resolve() == Path(folder).resolve() for folder in inputs.folders):
            raise ValueError(f"{output}: is an input; write to another folder")
        if inputs.passed_over is not None:
            _claim(output, inputs.passed_over)
        targets = _targets(readable, inputs.folders, output)
    refuse_overwriting(inputs, jobs, at_stake(targets, options))
    remaining = iter(targets)
    return [job if job.error else job._replace(target=str(next(remaining))) for job in jobs]


def is_audio_file(output: Path) -> bool:
    """Whether `output` names one recording, and not a folder for many."""
    return names.is_audio_name(output.name) and not output.is_dir()


def identity(path: str | Path) -> tuple[int, int] | None:
    """The same for all names of one file; None where there is no file."""
    try:
        status = os.stat(path)  # noqa: PTH116
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _targets(jobs: list[Job], folders: list[str], output: Path) -> list[Path]:
    """Each recording's place in a copy of the inputs' folder tree."""
    paths = [unpacked_path(job) for job in jobs if not job.source]
    packed = {job.member.archive: job.member for job in jobs if job.member}
    places = iter(
        names.below_common_folder(paths, [*folders, *map(unpacked_folder, packed.values())])
    )
    wanted = [Path("stdin.wav" if job.source else next(places)) for job in jobs]
    wanted = [path.with_suffix(writable_suffix(path)) for path in wanted]
    stems: dict[str, list[str]] = {}
    for path in wanted:
        stems.setdefault(path.suffix.lower(), []).append(names.without_suffix(str(path)))
    unique = {suffix: iter(names.made_unique(own, str.casefold)) for suffix, own in stems.items()}
    return [output / f"{next(unique[path.suffix.lower()])}{path.suffix}" for path in wanted]


def at_stake(targets: list[Path], options: Options) -> Iterator[Path]:
    """The existing files that writing `targets`, or their numbered pieces, could replace."""
    mark = r"-ch\d+" * (options.channel == "each") + r"_\d{4,}" * (options.cut == "split")
    wanted = {(target.parent, target.name.casefold()) for target in targets}
    for folder in {folder for folder, _ in wanted if folder.is_dir()}:
        for path in folder.iterdir():
            stem, marked = re.subn(f"{mark}$", "", path.stem.casefold())
            if marked and (folder, stem + path.suffix.casefold()) in wanted:
                yield path


def _claim(output: Path, held: list[Path]) -> None:
    """Mark a folder inside the inputs as output; audio in an unmarked one is the user's own."""
    mark = output / ".torchepd-output"
    own = [path for path in held if names.is_audio_name(path.name)]
    if own and not mark.exists():
        raise ValueError(f"{own[0]}: is an input, inside the output folder; write to another")
    output.mkdir(parents=True, exist_ok=True)
    mark.touch()


def refuse_overwriting(inputs: Inputs, jobs: list[Job], targets: Iterable[Path]) -> None:
    """Raise `ValueError` if one of `targets` is an input, under whatever name."""
    existing = {own: path for path in targets if (own := identity(path))}
    for source in [*inputs.lists, *(job.path for job in jobs)] if existing else ():
        if clash := existing.get(identity(source) or (0, 0)):
            raise ValueError(f"{clash}: is an input, and inputs are never overwritten")


def refuse_foreign(files: Iterable[Path], form: writers.Format) -> None:
    """A folder's files were not named one by one, and may be transcripts or hand-made labels."""
    for path in files:
        if path.is_file() and not re.fullmatch(form.written, path.read_bytes()):
            raise ValueError(
                f"{path}: would be replaced, but torchepd did not write it; choose another folder"
            )


def require_folder(output: Path) -> None:
    """Raise `ValueError` if a file is in the way."""
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output}: is a file, but the output is a folder")
