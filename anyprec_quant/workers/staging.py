"""Build an output in a hidden folder, keep finished work across failures, and publish by rename.

Beside the output OUT stands `.OUT.partial/`, with a `lock`, the `result` that becomes OUT, and
`scratch/`, which holds notes of finished steps and whatever else a job wants to keep.
"""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from anyprec_quant.errors import AnyprecError, NonFiniteWeights
from anyprec_quant.files.documents import user_path, write_json
from anyprec_quant.files.tensorfile import is_ours
from anyprec_quant.progress import notify
from anyprec_quant.source.readme import OUR_MARK, README


@dataclass(frozen=True)
class Staging:
    """An unfinished output, with a scratch folder that records the completed steps."""

    path: Path
    """The folder or file to fill."""
    scratch: Path

    def result_of(self, step: str) -> Any:
        """Return what this run or an interrupted one saved for `step`, or None if unfinished."""
        try:
            return json.loads((self.scratch / f"{step}.json").read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def complete(self, step: str, note: Any) -> None:
        """Record that `step` is finished, with its result `note`: any JSON value but None."""
        write_json(self.scratch / f"{step}.json", note)

    def forget(self, step: str) -> None:
        """Record that `step` is not finished after all."""
        _remove(self.scratch / f"{step}.json")

    def forget_steps_of(self, name: str) -> None:
        """Forget a file's own steps, and those that have its name between dashes."""
        _remove(self.scratch / name)
        for note in list(self.scratch.glob("*.json")):
            if name in note.stem.split("-"):
                self.forget(note.stem)

    def temporary_folder(self, name: str) -> "Staging":
        """Return a temporary folder that is never published, but shares the record of steps."""
        (self.scratch / name).mkdir(exist_ok=True)
        return Staging(self.scratch / name, self.scratch)

    def with_own_steps(self, name: str) -> "Staging":
        """Return the same output with a separate record of steps, for one of its files."""
        (self.scratch / name).mkdir(exist_ok=True)
        return Staging(self.path, self.scratch / name)

    def require_space(self, nbytes: int) -> None:
        """Raise an error unless the output's disk has `nbytes` free."""
        require_space(self.scratch.parents[1], nbytes)


def staged_folder(
    output: str | os.PathLike[str], *, inputs: Iterable[Path], job: object, overwrite: bool
) -> AbstractContextManager[Staging]:
    """Stage a folder, and publish it when the block ends without an error.

    `inputs` are the files and folders that the job reads, and `job` is a JSON value that holds
    its options. Earlier progress is kept only if neither has changed.
    """
    return _staged(output, list(inputs), job, overwrite, folder=True)


def staged_file(
    output: str | os.PathLike[str], *, inputs: Iterable[Path], job: object, overwrite: bool
) -> AbstractContextManager[Staging]:
    """Stage a single output file. The arguments are those of `staged_folder`."""
    return _staged(output, list(inputs), job, overwrite, folder=False)


def check_output(output: str | os.PathLike[str], inputs: Iterable[Path], overwrite: bool) -> Path:
    """Return the output's real path. Raise an error if writing there could destroy anything."""
    target = Path(os.path.realpath(user_path(output)))
    for path in _with_contents(inputs):
        if path.resolve().is_relative_to(target) or (target.exists() and _same(path, target)):
            raise AnyprecError(f"The output {output} is or holds the input {path}. Choose another.")
    if not target.exists():
        return target
    if not _is_empty_folder(target):
        if reason := _why_not_ours(target):
            raise AnyprecError(
                f"{output} {reason}, so not even --overwrite replaces it. Choose another output."
            )
        if not overwrite:
            raise AnyprecError(f"{output} exists. Choose another output, or pass --overwrite.")
    # Path.is_mount raises on Windows before Python 3.12.
    if os.path.ismount(target) or Path.cwd().is_relative_to(target):
        raise AnyprecError(
            f"{output} is a mount point or the current folder, which a rename cannot replace. "
            "Name a new folder inside it."
        )
    return target


def require_space(folder: Path, nbytes: int) -> None:
    """Raise an error unless `folder`, which must exist, has `nbytes` free for the output."""
    free = shutil.disk_usage(folder).free
    if nbytes > free:
        raise AnyprecError(
            f"The output needs {nbytes / 1e6:,.0f} MB more, and {folder} has "
            f"{free / 1e6:,.0f} MB free. Make room, or write to another disk."
        )


def require_space_to_download(
    cache: Path, download_bytes: int, output: Path, output_bytes: int
) -> None:
    """Check that a download fits in the Hub's cache, and the output on its own disk after it."""
    folder = next(parent for parent in output.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise AnyprecError(
            f"Could not write {output}: {folder} is not a folder that you can write to. "
            "Choose another output."
        )
    require_space(folder, output_bytes)
    is_shared = folder.stat().st_dev == cache.stat().st_dev
    needed = download_bytes + (output_bytes if is_shared else 0)
    free = shutil.disk_usage(cache).free
    if needed > free:
        raise AnyprecError(
            f"The download needs {needed / 1e6:,.0f} MB{' with the output' if is_shared else ''}, "
            f"and {cache} has {free / 1e6:,.0f} MB free. Make room, or set HF_HOME to another disk."
        )


def flush(path: Path) -> None:
    """Wait until a file is on the disk, where some file systems first report a failed write."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def _staged(
    output: str | os.PathLike[str], inputs: list[Path], job: object, overwrite: bool, folder: bool
) -> Iterator[Staging]:
    target = check_output(output, inputs, overwrite)
    root = target.with_name(f".{target.name}.partial")
    staging = Staging(root / "result", root / "scratch")
    try:
        root.mkdir(parents=True, exist_ok=True)
        with _locked(root, output):
            _start(staging, [job, _stamps(inputs)], folder)
            try:
                yield staging
                # Something may have appeared there during a long run.
                check_output(output, inputs, overwrite)
            except BaseException as error:
                if isinstance(error, NonFiniteWeights) or not _has_progress(staging):
                    shutil.rmtree(root, ignore_errors=True)
                else:
                    notify(f"The work so far is in {root}. Run this again to go on, or delete it.")
                raise
            _publish(staging.path, target, root / "replaced")
            shutil.rmtree(root, ignore_errors=True)
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        raise AnyprecError(
            f"Could not write {output}: {error.strerror or error}{where}. "
            "Once that is fixed, run the same command again."
        ) from error


@contextmanager
def _locked(root: Path, output: object) -> Iterator[None]:
    lock = FileLock(root / "lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise AnyprecError(
            f"Another run is writing {output}. Wait for it, or choose another output."
        ) from None
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            root.rmdir()  # Left over on systems that cannot delete an open lock.


def _start(staging: Staging, identity: object, folder: bool) -> None:
    identity = json.loads(json.dumps(identity, default=str))
    if staging.result_of("job") == identity and staging.path.exists():
        if _has_progress(staging):
            notify(f"Going on from the work in {staging.path.parent}.")
        return
    if _has_progress(staging):
        notify(
            f"Starting afresh: the work in {staging.path.parent} was for other options or "
            "inputs, or for another release, and is discarded."
        )
    _remove(staging.scratch)
    _remove(staging.path)
    staging.scratch.mkdir()
    if folder:
        staging.path.mkdir()
    else:
        staging.path.touch()
    staging.complete("job", identity)


def _has_progress(staging: Staging) -> bool:
    return any(note.stem != "job" for note in staging.scratch.glob("*.json"))


def _publish(result: Path, target: Path, backup: Path) -> None:
    for path in result.rglob("*") if result.is_dir() else [result]:
        if path.is_file():
            flush(path)
    # One rename replaces a file, but a folder takes two.
    replacing = target.exists() and (target.is_dir() or result.is_dir())
    if replacing:
        _remove(backup)
        target.rename(backup)
    try:
        result.replace(target)
    except BaseException:
        if replacing and not target.exists():
            backup.rename(target)
        raise


def _with_contents(inputs: Iterable[Path]) -> Iterator[Path]:
    """Yield each input, and the files directly in it, which may be links to elsewhere."""
    for path in inputs:
        yield path
        if path.is_dir():
            yield from sorted(child for child in path.iterdir() if child.is_file())


def _stamps(inputs: Iterable[Path]) -> list[tuple[str, int, int]]:
    files = {str(path): path.stat() for path in _with_contents(inputs) if path.is_file()}
    return [(name, stat.st_size, stat.st_mtime_ns) for name, stat in files.items()]


def _same(one: Path, other: Path) -> bool:
    return one.exists() and one.samefile(other)


def _why_not_ours(target: Path) -> str | None:
    """Return what shows that an existing output may be someone else's work, if anything does."""
    shards = _weight_files(target) if target.is_dir() else [target]
    foreign = [shard for shard in shards if not (shard.is_file() and is_ours(shard))]
    if shards and not foreign:
        return None
    if not shards and any(target.glob("*.gguf")):
        return f"holds GGUF files but no {README} with a set's mark, {OUR_MARK}"
    if len(foreign) < len(shards):
        return f"holds {min(foreign).name}, which anyprec did not write"
    return "exists and anyprec did not write it"


def _weight_files(folder: Path) -> list[Path]:
    """Return a checkpoint's or a set's. With no card of ours, GGUF files were only put there."""
    card = folder / README
    is_set = card.is_file() and OUR_MARK.encode() in card.read_bytes()
    return [*folder.glob("*.safetensors"), *(folder.glob("*.gguf") if is_set else ())]


def _is_empty_folder(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
