"""The model types that can be written as GGUF with nothing installed, and the family of each."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from anyprec_quant.errors import AnyprecError

from . import gemma, gpt, lfm2, llama, qwen
from .config_values import CLASSIFIER, OWN_FORMAT, class_names
from .decoder import Decoder

# How the name of a class may go on after its family's. "Model" is the one with no head.
_CLASS_ENDINGS = ("ForCausalLM", "LMHeadModel", "ForConditionalGeneration", "Model", CLASSIFIER)
_THROUGH_LLAMA_CPP = (
    "Let llama.cpp convert it: `anyprec quantize MODEL out.gguf --converter path/to/llama.cpp` "
    "(merge any adapter first)",
    "start from a 16-bit GGUF file and its original: "
    "`anyprec quantize model-BF16.gguf out.gguf --reference MODEL`",
    "from that file and an importance matrix: "
    "`anyprec quantize model-BF16.gguf out.gguf --importance imatrix.gguf`",
    "quantize it to a folder instead",
)


class Multimodal(NamedTuple):
    """A model that has a text model under `text_config`, and other parts beside it."""

    stem: str
    """The beginning of its class names in transformers."""
    text_types: tuple[str, ...]
    """The model types that its text model may have. The first is the default."""
    towers: tuple[str, ...]
    ignored: tuple[str, ...] = ()
    """Settings of the text model that have no effect in this class."""


FAMILIES: dict[str, type[Decoder]] = {
    "gemma2": gemma.Gemma2,
    "gemma3_text": gemma.Gemma3,
    "gemma4_text": gemma.Gemma4,
    "gemma4_unified_text": gemma.Gemma4,
    "gpt2": gpt.Gpt2,
    "gpt_oss": gpt.GptOss,
    "granite": llama.Granite,
    "granitemoe": llama.GraniteMoe,
    "lfm2": lfm2.Lfm2,
    "lfm2_moe": lfm2.Lfm2Moe,
    "llama": llama.Llama,
    "ministral": llama.Mistral,  # What transformers makes of a Mistral that lists `layer_types`.
    "ministral3": llama.Ministral3,
    "mistral": llama.Mistral,
    "mixtral": llama.Mixtral,
    "phi3": llama.Phi3,
    "qwen2": qwen.Qwen2,
    "qwen3": qwen.Qwen3,
    "qwen3_5_moe_text": qwen.Qwen35Moe,
    "qwen3_5_text": qwen.Qwen35,
    "qwen3_moe": qwen.Qwen3Moe,
    "smollm3": llama.SmolLM3,
}
_LLAVA = ("vision_tower", "multi_modal_projector")
_IDEFICS = ("vision_model", "connector")
_GEMMA4 = ("vision_tower", "vision_embedder", "embed_vision", "audio_tower", "embed_audio")
MULTIMODAL = {
    "gemma3": Multimodal("Gemma3", ("gemma3_text",), _LLAVA, ("final_logit_softcapping",)),
    "gemma4": Multimodal("Gemma4", ("gemma4_text",), _GEMMA4),
    "gemma4_unified": Multimodal("Gemma4Unified", ("gemma4_unified_text",), _GEMMA4),
    "idefics3": Multimodal("Idefics3", ("llama",), _IDEFICS),
    "mistral3": Multimodal("Mistral3", ("mistral", "ministral3"), _LLAVA),
    "qwen3_5": Multimodal("Qwen3_5", ("qwen3_5_text",), ("visual",)),
    "qwen3_5_moe": Multimodal("Qwen3_5Moe", ("qwen3_5_moe_text",), ("visual",)),
    "smolvlm": Multimodal("SmolVLM", ("llama",), _IDEFICS),
}
ARCHITECTURES = sorted(
    {gemma.EmbeddingGemma.architecture, *(family.architecture for family in FAMILIES.values())}
)


def require_family(config: Mapping[str, Any]) -> type[Decoder]:
    """Return the family of a config.json, raw or as transformers reads it, or raise an error."""
    model_type = _require_type(config.get("model_type"), (*FAMILIES, *MULTIMODAL))
    stems: tuple[str, ...] = ()
    if whole := MULTIMODAL.get(model_type):
        text = config.get("text_config")
        named = text.get("model_type") if isinstance(text, dict) else None
        model_type = _require_type(named or whole.text_types[0], whole.text_types)
        stems = (whole.stem,)
    family = FAMILIES[model_type]
    for name in class_names(config):
        if not _is_of_family(name, stems + family.stems, config):
            raise AnyprecError(
                f"This model is a {name:.100}, and GGUF is written only for transformers' own "
                "language models, embedders and rerankers.",
                OWN_FORMAT,
            )
    is_bidirectional = family is gemma.Gemma3 and config.get("use_bidirectional_attention")
    return gemma.EmbeddingGemma if is_bidirectional else family


def _require_type(model_type: Any, known: tuple[str, ...]) -> str:
    if model_type not in known:
        raise AnyprecError(
            f"GGUF for the model type {model_type!r:.100} is not built in.", *_THROUGH_LLAMA_CPP
        )
    return model_type


def _is_of_family(name: str, stems: tuple[str, ...], config: Mapping[str, Any]) -> bool:
    """Tell whether a class is the family's, allowing a prefix as in FSDPLlamaForCausalLM."""
    pattern = f"(.*?)({'|'.join(stems)})({'|'.join(_CLASS_ENDINGS)})"
    match = re.fullmatch(pattern, name[:200], re.IGNORECASE)  # The first Llamas said LLaMA.
    is_own_code = name in str(config.get("auto_map"))
    return match is not None and not (match[1] and is_own_code)
