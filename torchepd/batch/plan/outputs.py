"""Where labels and audio go, and the checks that keep them off the inputs and the user's work."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from torchepd.batch.plan import naming
from torchepd.batch.plan.inputs import Inputs
from torchepd.batch.plan.jobs import Job
from torchepd.batch.plan.options import Options
from torchepd.io import names
from torchepd.io.folders import OUTPUT_MARK


def with_targets(inputs: Inputs, output: Path, options: Options) -> list[Job]:
    """The jobs of `trim` or `split`, each with its place in the file or folder `output`."""
    jobs = inputs.jobs()
    readable = [job for job in jobs if not job.error]
    if is_audio_file(output):
        if is_several(readable):
            raise ValueError(f"{output}: several recordings need a folder, not a file")
        try:
            options.conversion.check_suffix(output.suffix)
        except ValueError as error:
            raise ValueError(f"{output}: {error}") from None
        targets = [output]
    else:
        require_folder(output)
        if any(output.resolve() == Path(folder).resolve() for folder in inputs.folders):
            raise ValueError(f"{output}: is an input; write to another folder")
        if inputs.passed_over is not None:
            _claim(output, inputs.passed_over)
        targets = naming.targets(readable, inputs.folders, output, options.conversion)
    refuse_overwriting(inputs, jobs, at_stake(targets, options))
    # A shard's files cannot be foreseen, so its folder must hold no input at all.
    pairs = zip(readable, targets, strict=False)
    folders = tuple(f"{target.resolve()}{os.sep}" for job, target in pairs if job.is_shard)
    for job in readable if folders else ():
        if job.remote is None and os.path.realpath(job.path).startswith(folders):
            raise ValueError(f"{job.path}: is an input, inside the output folder; write to another")
    remaining = iter(targets)
    return [job if job.error else job._replace(target=str(next(remaining))) for job in jobs]


def is_several(jobs: list[Job]) -> bool:
    """Whether there is more than one recording, or may be."""
    return sum(1 + job.is_shard for job in jobs if not job.error) > 1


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


def at_stake(targets: list[Path], options: Options) -> Iterator[Path]:
    """The existing files that writing `targets`, or their numbered pieces, could replace."""
    mark = r"-ch\d+" * options.by_channel + r"_\d{4,}" * (options.cut == "split")
    wanted = {(target.parent, target.name.casefold()) for target in targets}
    for folder in {folder for folder, _ in wanted if folder.is_dir()}:
        for path in folder.iterdir():
            stem, marked = re.subn(f"{mark}$", "", path.stem.casefold())
            if marked and (folder, stem + path.suffix.casefold()) in wanted:
                yield path


def _claim(output: Path, held: list[Path]) -> None:
    """Mark a folder inside the inputs as output; audio in an unmarked one is the user's own."""
    mark = output / OUTPUT_MARK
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


def check_list(inputs: Inputs, jobs: list[Job], path: Path | None, output: Path | None) -> None:
    """Raise `ValueError` if `path` is no place for the list of what is left out."""
    if path is None:
        return
    refuse_overwriting(inputs, jobs, [path])
    if output and path.resolve() == output.resolve():
        raise ValueError(f"{path}: is also the output; give --left-out a file of its own")
    if path.is_dir() or names.is_audio_name(path.name):
        raise ValueError(f"{path}: --left-out takes a file for JSON Lines, such as left-out.jsonl")


def require_folder(output: Path) -> None:
    """Raise `ValueError` if a file is in the way."""
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output}: is a file, but the output is a folder")
