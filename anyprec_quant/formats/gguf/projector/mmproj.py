"""Plan a projector file from a model's headers and configs, and write it.

A tower that llama.cpp would run wrongly is left out with a warning, since the text model is of use
without it.
"""

import warnings
from dataclasses import dataclass
from pathlib import Path

from gguf import GGUFType, Keys

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.gguf.contents import Metadata, string
from anyprec_quant.formats.gguf.writing import TensorInfo, create_gguf, header_bytes
from anyprec_quant.source.source import Source

from .builder import ProjectorTensor, TowerBuilder
from .towers import TOWERS

_ARCHITECTURE = "clip"  # llama.cpp calls every projector so.
_INPUTS = {"vision": "pictures", "audio": "sound"}


@dataclass(frozen=True)
class Projector:
    """A projector file that has been planned. Only `write` reads weights."""

    path: Path
    """Where it belongs: beside the text model's file."""
    towers: list[str]
    """The parts of the source that it holds, such as `vision_tower`."""
    metadata: Metadata
    tensors: dict[str, ProjectorTensor]

    @property
    def nbytes(self) -> int:
        header = header_bytes(_ARCHITECTURE, self.metadata, self._infos)
        return header + sum(info.padded_bytes for info in self._infos.values())

    def write(self, path: Path) -> None:
        """Write the file to `path`, with one tensor in memory at a time."""
        places = create_gguf(path, _ARCHITECTURE, self.metadata, self._infos)
        for name, tensor in self.tensors.items():
            places[name].write(tensor.to_bytes())

    @property
    def _infos(self) -> dict[str, TensorInfo]:
        return {name: tensor.info for name, tensor in self.tensors.items()}


def projector_path(output: Path) -> Path:
    """Return where the projector of the GGUF file `output` goes."""
    return output.with_name(f"mmproj-{output.stem}.gguf")


def plan_projector(source: Source, output_path: Path) -> Projector | None:
    """Return the projector that goes with a text model's file, or None if it would hold no tower.

    The weights need not be on disk. To write it, plan it from a source that has them.
    """
    builders = []
    for modality, inputs in _INPUTS.items():
        try:
            if builder := _build(source, modality):
                builders.append(builder)
        except AnyprecError as error:
            warnings.warn(f"The GGUF model will take no {inputs}. {error.problem}", stacklevel=1)
    if not builders:
        return None
    metadata = {Keys.General.TYPE: string(GGUFType.MMPROJ)}
    tensors: dict[str, ProjectorTensor] = {}
    towers: list[str] = []
    for builder in builders:
        metadata |= builder.metadata
        tensors |= builder.tensors
        towers += builder.parts
    path = projector_path(output_path)
    return Projector(path, towers, metadata, tensors)


def _build(source: Source, modality: str) -> TowerBuilder | None:
    """Describe one tower. Returns None for a model that is not meant to have it."""
    key = f"{modality}_config"
    tower = TOWERS.get(str(source.config.get("model_type")), {}).get(modality)
    if tower is None:
        if source.config.get(key):
            raise AnyprecError(f"Its {modality} tower is not built in. Use --converter for it.")
        return None
    from anyprec_quant.source.model.pretrained import load_config  # It imports torch.

    config = load_config(source.folder)
    if getattr(config, key) is None:
        return None
    builder = TowerBuilder(source, config, modality, tower.parts)
    tower.describe(builder)
    builder.check_unused()
    return builder
