"""Run the user's own copy of llama.cpp's convert_hf_to_gguf.py, into the staging folder.

For some tokenizers that script passes `trust_remote_code=True`, and it unpickles weights where it
finds no others. So it is shown a folder of links, with no pickles. Unless the user trusts the
model, that has no code either, and its configs have no `auto_map`, which can name code on the Hub.
"""

import json
import os
import shutil
import subprocess
import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import read_json
from anyprec_quant.files.tensorfile import DTYPES
from anyprec_quant.formats.gguf.projector.mmproj import projector_path
from anyprec_quant.formats.gguf.reading import GgufFile, open_gguf
from anyprec_quant.formats.gguf.writing import create_gguf
from anyprec_quant.progress import show_status
from anyprec_quant.source.origin import Origin
from anyprec_quant.source.source import Source
from anyprec_quant.workers.staging import Staging, flush

from .describing import FLOAT_TYPES, as_verbatim, model_metadata

SCRIPT = "convert_hf_to_gguf.py"
_DATA_SUFFIXES = (".safetensors", ".json", ".jsonl", ".model", ".tiktoken", ".txt", ".jinja", ".md")
_CODE_KEY = "auto_map"
_TOWER_KEYS = ("vision_config", "audio_config", "vision_encoder", "thinker_config")
_STEP = "converted"
_LOG_TAIL_BYTES = 2**12


@dataclass(frozen=True)
class CopiedProjector:
    """The converter's projector, written again so that `--overwrite` knows it for ours."""

    path: Path
    file: GgufFile
    towers: tuple[str, ...] = ()

    @property
    def nbytes(self) -> int:
        return self.file.nbytes

    def write(self, path: Path) -> None:
        file = self.file
        places = create_gguf(path, file.architecture, model_metadata(file), file.infos)
        for name, tensor in file.tensors.items():
            as_verbatim(tensor).write(places[name])


@dataclass(frozen=True)
class Converter:
    """The user's script, and whether it may run a model's code."""

    script: Path
    trust_remote_code: bool

    @classmethod
    def of(cls, path: Path, source: Source, trust_remote_code: bool) -> Self:
        """Take llama.cpp's folder or the script, and refuse a model that it would get wrong."""
        script = path / SCRIPT if path.is_dir() else path
        if not script.is_file() or script.suffix != ".py":
            raise AnyprecError(
                f"There is no script {script} for --converter. Give the folder of llama.cpp's "
                f"source, which holds {SCRIPT}: its built programs do not include that."
            )
        if source.merged_from:
            raise AnyprecError(
                "The converter cannot merge an adapter. Merge it with PEFT's merge_and_unload, "
                "save the model, and give that folder."
            )
        return cls(script, trust_remote_code)

    @property
    def source_files(self) -> list[Path]:
        """Its code. When that is updated, an unfinished run converts again."""
        root = self.script.parent
        return [
            self.script,
            *sorted(root.glob("conversion/*.py")),
            *sorted(root.glob("gguf-py/gguf/*.py")),
        ]

    def most_bytes(self, source: Source) -> int:
        """Return about what its files take. A tied table may be written twice."""
        sizes = [tensor.size for tensor in source.tensors.values()]
        return (sum(sizes) + max(sizes)) * DTYPES[_commonest_dtype(source)].itemsize

    def projector_paths(self, source: Source, output: Path) -> list[Path]:
        is_multimodal = any(source.config.get(key) for key in _TOWER_KEYS)
        return [projector_path(output)] if is_multimodal else []

    def has_run(self, staging: Staging) -> bool:
        return staging.result_of(_STEP) is not None

    def run(
        self, source: Source, staging: Staging, output: Path
    ) -> tuple[GgufFile, CopiedProjector | None]:
        """Return the 16-bit file and any projector, which an interrupted run may have made."""
        work = staging.scratch / _STEP
        paths = self.projector_paths(source, output)
        if not self.has_run(staging):
            shutil.rmtree(work, ignore_errors=True)
            model = self._link_model(source, work / "model")
            dtype = _commonest_dtype(source)
            if problem := self._convert(model, work / "text", dtype):
                raise self._failure(source, problem)
            problem = self._convert(model, work / "towers", dtype, "--mmproj") if paths else None
            staging.complete(_STEP, {"projector_problem": problem})
        file = _open_result(work / "text")
        if problem := staging.result_of(_STEP)["projector_problem"]:
            warnings.warn(
                f"The GGUF model will take only text: the converter made no projector ({problem}).",
                stacklevel=1,
            )
        if problem or not paths:
            return file, None
        return file, CopiedProjector(paths[0], _open_result(work / "towers"))

    def _link_model(self, source: Source, parent: Path) -> Path:
        """Return the folder of links. The converter takes the model's name from the folder's."""
        origin = Origin.of_snapshot(source.folder)
        folder = parent / (origin.repo.rpartition("/")[2] if origin else source.folder.name)
        suffixes = (*_DATA_SUFFIXES, ".py") if self.trust_remote_code else _DATA_SUFFIXES
        for path in [*source.folder.glob("*"), *source.folder.glob("[!.]*/*")]:
            if path.suffix not in suffixes or not path.is_file():
                continue
            link = folder / path.relative_to(source.folder)
            link.parent.mkdir(parents=True, exist_ok=True)
            # transformers looks for `auto_map` only in files that have "config" in their names.
            if path.suffix == ".json" and "config" in path.name and not self.trust_remote_code:
                link.write_text(json.dumps(_without_code(read_json(path))))
            else:
                link.symlink_to(path)
        return folder

    def _convert(self, model: Path, folder: Path, dtype: str, *flags: str) -> str | None:
        """Run the script to fill `folder`. Return the last line that it printed, if it fails."""
        folder.mkdir()
        log = folder / "log.txt"
        arguments = [model, "--outfile", folder / "model.gguf", "--outtype", dtype.lower(), *flags]
        with show_status("Running llama.cpp's converter"), log.open("wb") as printed:
            status = subprocess.run(
                [sys.executable, self.script, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=printed,
                stderr=printed,
                cwd=folder,
                env=os.environ | {"HF_HUB_OFFLINE": "1", "PYTHONSAFEPATH": ""},
            ).returncode
        written = list(folder.glob("*.gguf"))
        if status == 0 and len(written) == 1:
            flush(written[0])
            return None
        lines = log.read_bytes()[-_LOG_TAIL_BYTES:].decode(errors="replace").strip().splitlines()
        if status > 0 and lines:
            return lines[-1][:300]
        return f"it ended with status {status}" if status else "it wrote no file"

    def _failure(self, source: Source, problem: str) -> AnyprecError:
        hints = ["Update llama.cpp", "install what that line asks for"]
        has_code = _CODE_KEY in source.config or any(source.folder.glob("*.py"))
        if has_code and not self.trust_remote_code:
            hints.append("read the model's own code and pass --trust-remote-code")
        hints.append(f"run {self.script} yourself, and give its file with --reference")
        return AnyprecError(f"llama.cpp's converter failed ({problem}).", *hints)


def _open_result(folder: Path) -> GgufFile:
    """Some versions put a prefix before the name that they are given."""
    return open_gguf(next(folder.glob("*.gguf")), with_entries=True)


def _commonest_dtype(source: Source) -> str:
    sizes: Counter[str] = Counter({"BF16": 0})
    for tensor in source.tensors.values():
        if tensor.dtype in FLOAT_TYPES:
            sizes[tensor.dtype] += tensor.size
    return sizes.most_common(1)[0][0]


def _without_code(config: Any) -> Any:
    if not isinstance(config, dict):
        return config
    return {key: _without_code(value) for key, value in config.items() if key != _CODE_KEY}
