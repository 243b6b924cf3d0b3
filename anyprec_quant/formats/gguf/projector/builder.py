"""Collect one tower's metadata and tensors, checking the source's headers against its config.

No value is rounded. A linear weight keeps the source's dtype. All else is float32, since some of
llama.cpp's other operators take no bfloat16, and float16 cannot hold every bfloat16.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gguf import Keys

from anyprec_quant.errors import AnyprecError, NonFiniteWeights
from anyprec_quant.files.documents import read_json
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import DTYPES, WEIGHT_DTYPES, StoredTensor
from anyprec_quant.formats.gguf.contents import Metadata, boolean, float32, float32s, string, uint32
from anyprec_quant.formats.gguf.conversion.config_values import Settings, as_json, is_positive
from anyprec_quant.formats.gguf.writing import TensorInfo
from anyprec_quant.source.source import Source

Shape = tuple[int, ...]
Change = Callable[[np.ndarray], np.ndarray]

# llama.cpp has the approximation by tanh, which is never more than 0.0005 from the exact one.
GELU = ("gelu_pytorch_tanh", "gelu", "gelu_new", "gelu_fast", "gelu_python_tanh", "gelu_accurate")
SILU = ("silu", "swish")

_PROCESSOR = "processor_config.json"
_PREPROCESSOR = "preprocessor_config.json"
# The parts of a tensor's name that come and go between releases of transformers.
_WRAPPERS = re.compile(
    r"^model\.|(?<=language_model\.)model\.|(?<=vision_tower\.)vision_model\.|multimodal_embedder\."
)
# transformers rebuilds these buffers, and no language model reads SigLIP's pooling head.
_NEVER_READ = re.compile(r"\.(position_ids|inv_freq)$|^vision_tower\.head\.")
_LIMITS = ("input_min", "input_max", "output_min", "output_max")
_MISMATCH = "Check that the weights and config.json are of the same model."


@dataclass(frozen=True)
class ProjectorTensor:
    """A tensor of the projector file, and the way to its values."""

    info: TensorInfo
    origin: str
    """The source's name for it."""
    read: Callable[[], np.ndarray]

    def to_bytes(self) -> np.ndarray:
        """Return what the file holds, as flat uint8."""
        values = np.ascontiguousarray(self.read(), DTYPES[self.info.type]).reshape(-1)
        is_limit = self.origin.endswith(_LIMITS)  # An infinite one clips nothing.
        if np.isnan(values).any() if is_limit else not np.isfinite(values).all():
            raise NonFiniteWeights(
                f"{self.origin} holds NaN or infinity. Download the model again."
            )
        return values.view(np.uint8)


class TowerBuilder:
    """The metadata and tensors of one tower, which its family adds one by one.

    Each method that adds a tensor takes llama.cpp's name and then the source's, and raises an
    AnyprecError if the source has no such tensor of that shape.
    """

    def __init__(self, source: Source, config: Any, modality: str, parts: Sequence[str]) -> None:
        """`config` is transformers' object, so it has every default."""
        self.source = source
        self.config = config
        self.modality = modality
        self.model = Settings(config.to_dict())
        self.text = Settings(self.model.get("text_config"))
        aliases = getattr(config, f"{modality}_config").attribute_map
        self.settings = Settings(self.model.get(f"{modality}_config"), aliases)
        self.text_width = self.text.count("hidden_size")
        self.metadata: Metadata = {}
        self.tensors: dict[str, ProjectorTensor] = {}
        self._stored = {_WRAPPERS.sub("", name): t for name, t in source.tensors.items()}
        self._unused = dict.fromkeys(n for n in self._stored if n.partition(".")[0] in parts)
        self.parts = [p for p in parts if any(name.startswith(f"{p}.") for name in self._unused)]
        if not self.parts:
            raise AnyprecError(f"Its weights have no {parts[0]}.")

    @property
    def width(self) -> int:
        return self.settings.count("hidden_size")

    @property
    def blocks(self) -> int:
        return self.settings.count("num_hidden_layers")

    @property
    def heads(self) -> int:
        heads = self.settings.count("num_attention_heads")
        if self.width % heads:
            raise AnyprecError(f"Its {heads} heads do not divide its hidden_size. Correct them.")
        return heads

    def encoder(
        self, kind: str, epsilon: float, width: int, inner: int = 0, blocks: int = 0, heads: int = 0
    ) -> None:
        """Add the metadata that every tower has. `kind` is llama.cpp's projector type."""
        own = {
            "projection_dim": uint32(self.text_width),
            "embedding_length": uint32(width),
            "feed_forward_length": uint32(inner),
            "block_count": uint32(blocks),
            "attention.head_count": uint32(heads),
            "attention.layer_norm_epsilon": float32(epsilon),
        }
        # A family with two towers names the type of each. Older readers know only the one key.
        if "audio_config" in self.model.values:
            own["projector_type"] = string(kind)
        else:
            self.metadata[Keys.Clip.PROJECTOR_TYPE] = string(kind)
        self.metadata[f"clip.has_{self.modality}_encoder"] = boolean(True)
        self.metadata |= {f"clip.{self.modality}.{key}": value for key, value in own.items()}

    def transformer(self, kind: str, epsilon: float, activation: str = "hidden_act") -> int:
        """Add a vision transformer's metadata, and return the width of its feed-forward layers."""
        inner = self.settings.count("intermediate_size")
        self.encoder(kind, epsilon, self.width, inner, self.blocks, self.heads)
        require(self.settings, activation, *GELU, *SILU)
        is_gelu = self.settings.get(activation) in GELU
        key = Keys.ClipVision.USE_GELU if is_gelu else Keys.ClipVision.USE_SILU
        self.metadata[key] = boolean(True)
        return inner

    def require_rope(self, theta: int) -> None:
        require(Settings(self.settings.get("rope_parameters", {})), "rope_theta", theta)

    def pictures(self, size: int, defaults: Mapping[str, Any]) -> Settings:
        """Add how pixels are prepared, and return the image processor's settings."""
        stored = read_processor(self.source.folder, "image_processor")
        if not stored:  # Published models do not keep to the defaults, so those would be a guess.
            raise AnyprecError(f"It has no {_PREPROCESSOR}. Copy that from its base model.")
        processor = Settings({**defaults, **{k: v for k, v in stored.items() if v is not None}})
        mean, deviation = _normalization(processor)
        self.metadata |= {
            Keys.ClipVision.IMAGE_SIZE: uint32(size),
            Keys.ClipVision.PATCH_SIZE: uint32(self.settings.count("patch_size")),
            Keys.ClipVision.IMAGE_MEAN: float32s(mean),
            Keys.ClipVision.IMAGE_STD: float32s(deviation),
        }
        return processor

    def linear(
        self, name: str, stored: str, shape: Shape, bias: bool = False, change: Change = np.asarray
    ) -> None:
        """Add a linear layer of `shape` [outputs, inputs]. `change` may reorder its weight."""
        weight = self._take(f"{stored}.weight", shape)
        self.tensors[f"{name}.weight"] = ProjectorTensor(
            TensorInfo(weight.dtype, shape), weight.name, lambda: change(weight.read())
        )
        if bias:
            self.floats(f"{name}.bias", f"{stored}.bias", shape[:1])

    def clipped_linear(self, name: str, stored: str, shape: Shape) -> None:
        """Add a linear layer of Gemma 4, which may have limits on its inputs and outputs."""
        self.linear(name, f"{stored}.linear", shape)
        if self.settings.get("use_clipped_linears"):
            for limit in _LIMITS:
                self.floats(f"{name}.{limit}", f"{stored}.{limit}", (), np.atleast_1d)

    def layer(self, name: str, stored: str, shape: Shape = (), bias: bool = False) -> None:
        """Add a layer that stays in float32. With no `shape`, it is a norm of the tower's width."""
        shape = shape or (self.width,)
        self.floats(f"{name}.weight", f"{stored}.weight", shape)
        if bias:
            self.floats(f"{name}.bias", f"{stored}.bias", shape[:1])

    def floats(self, name: str, stored: str, shape: Shape, change: Change = np.asarray) -> None:
        """Add a float32 tensor. `shape` is the source's, which `change` need not keep."""
        tensor = self._take(stored, shape)
        info = TensorInfo("F32", change(np.zeros(shape, np.float32)).shape)
        self.tensors[name] = ProjectorTensor(
            info, tensor.name, lambda: change(tensor.read().astype(np.float32))
        )

    def token_embedding(self, name: str, token: str) -> None:
        """Add the text model's embedding of one token."""
        from anyprec_quant.source.model.pretrained import load_tokenizer  # It imports torch.

        shape = (self.text.count("vocab_size"), self.text_width)
        table = self._take("language_model.embed_tokens.weight", shape)
        row = load_tokenizer(self.source.folder, self.config).get_vocab().get(token, shape[0])
        if row >= shape[0]:
            raise AnyprecError(f"Its vocabulary has no {token}. Use its base model's tokenizer.")

        def read() -> np.ndarray:
            with self.source.values(table.name, Matrix(shape)).rows(0, row, row + 1) as rows:
                return rows.astype(np.float32)

        self.tensors[name] = ProjectorTensor(TensorInfo("F32", shape[1:]), table.name, read)

    def check_unused(self) -> None:
        """Raise an error if the source's tower has more than its family added."""
        for name in self._unused:
            if not _NEVER_READ.search(name):
                raise AnyprecError(f"llama.cpp has no place for its tensor {name:.200}.")

    def _take(self, name: str, shape: Shape) -> StoredTensor:
        tensor = self._stored.get(name)
        if tensor is None:
            raise AnyprecError(f"It has no tensor {name}. {_MISMATCH}")
        if tensor.shape != shape:
            raise AnyprecError(
                f"Its {name} has the shape {list(tensor.shape)}, not {list(shape)}. {_MISMATCH}"
            )
        if tensor.dtype not in WEIGHT_DTYPES.values():
            raise AnyprecError(
                f"Its {name} is stored as {tensor.dtype}. Start from the full-precision model."
            )
        self._unused.pop(name, None)
        return tensor


def require(settings: Settings, key: str, *followed: Any) -> None:
    """Raise an error if a setting is given, and has none of the values that llama.cpp follows."""
    value = settings.get(key, followed[0])
    if value not in followed:
        raise AnyprecError(
            f"Its {key} is {as_json(value)}, and llama.cpp would take it to be "
            f"{as_json(followed[0])}."
        )


def read_processor(folder: Path, part: str) -> dict[str, Any]:
    """Return the settings of a part of the model's processor, from where transformers looks."""
    whole = read_json(folder / _PROCESSOR) if (folder / _PROCESSOR).is_file() else {}
    if isinstance(whole.get(part), dict):
        return dict(whole[part])
    return read_json(folder / _PREPROCESSOR) if (folder / _PREPROCESSOR).is_file() else {}


def _normalization(processor: Settings) -> tuple[list[float], list[float]]:
    """Return each colour's mean and standard deviation, for pixels that run from 0 to 1.

    llama.cpp always divides by 255 and then normalizes. Any other choice is folded into these.
    """
    brightest = np.full(3, 255.0)
    if processor.get("do_rescale", True):
        brightest *= _per_colour(processor, "rescale_factor", 1 / 255)
    mean, deviation = np.zeros(3), np.ones(3)
    if processor.get("do_normalize", True):
        mean = _per_colour(processor, "image_mean", 0.5, allow_zero=True)
        deviation = _per_colour(processor, "image_std", 0.5)
    return (mean / brightest).tolist(), (deviation / brightest).tolist()


def _per_colour(
    processor: Settings, key: str, default: float, allow_zero: bool = False
) -> np.ndarray:
    given = processor.get(key, default)
    values = given if isinstance(given, list) else [given] * 3
    if len(values) != 3 or not all(is_positive(v) or (allow_zero and v == 0) for v in values):
        raise AnyprecError(
            f"Its image processor's {key} is {as_json(given)}. Give one positive number, or three."
        )
    return np.array(values, np.float64)
