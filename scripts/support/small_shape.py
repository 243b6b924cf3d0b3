"""Random models of small models' shapes, as a compact checkpoint and as llama.cpp's Q4_K_M."""

from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import save_file

from anyprec_quant import quantize
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import DTYPES
from anyprec_quant.formats.importance_file import SENSITIVITY, compact_specs

from .gguf_files import THREADS, output_of
from .random_model import RandomModel

_SHARED = {"dtype": "bfloat16", "tie_word_embeddings": True, "max_position_embeddings": 8192}
SHAPES = {
    "Qwen3-0.6B": {
        "architectures": ["Qwen3ForCausalLM"],
        "model_type": "qwen3",
        "num_hidden_layers": 28,
        "hidden_size": 1024,
        "intermediate_size": 3072,
        "vocab_size": 151936,
        "num_attention_heads": 16,
        "num_key_value_heads": 8,
        "head_dim": 128,
    },
    "Qwen3.5-0.8B": {
        "architectures": ["Qwen3_5ForCausalLM"],
        "model_type": "qwen3_5_text",
        "num_hidden_layers": 24,
        "hidden_size": 1024,
        "intermediate_size": 3584,
        "vocab_size": 248320,
        "num_attention_heads": 8,
        "num_key_value_heads": 2,
        "head_dim": 256,
        "linear_num_value_heads": 16,
    },
    "Gemma-4-E2B": {
        "architectures": ["Gemma4ForCausalLM"],
        "model_type": "gemma4_text",
        "num_hidden_layers": 35,
        "hidden_size": 1536,
        "intermediate_size": 6144,
        "vocab_size": 262144,
        "num_attention_heads": 8,
        "num_key_value_heads": 1,
        "layer_types": (["sliding_attention"] * 4 + ["full_attention"]) * 7,
        "num_kv_shared_layers": 20,
        "use_double_wide_mlp": True,
        "final_logit_softcapping": 30.0,
    },
}
# Random weights are all alike. This spread of the sensitivities' logarithm mixes the widths about
# as much as GPT-2's are mixed.
SENSITIVITY_SPREAD = 1.1


def make_small_models(shape: str, work: Path, programs: Path) -> tuple[Path, Path]:
    """Our checkpoint and the GGUF file, unless `work` has them."""
    checkpoint = work / "compact"
    stock = work / "Q4_K_M.gguf"
    if not checkpoint.exists():
        work.mkdir(parents=True, exist_ok=True)
        model = RandomModel(work / "source", _SHARED | SHAPES[shape])
        model.complete(SHAPES[shape]["num_hidden_layers"])
        model.add_byte_tokenizer()
        quantize(model.folder, work / "BF16.gguf", type="BF16", check=False, overwrite=True)
        output_of(programs / "llama-quantize", work / "BF16.gguf", stock, stock.stem, THREADS)
        importance = work / "importance.safetensors"
        save_file(random_importances(model.tensors), importance)
        quantize(model.folder, checkpoint, compact=True, importance=importance, check=False)
    return checkpoint, stock


def random_importances(tensors: dict[str, Any]) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    importances = {}
    for name, tensor in tensors.items():
        specs = compact_specs(name, Matrix(tensor.shape), False) if len(tensor.shape) == 2 else {}
        for key, spec in specs.items():
            importances[key] = np.zeros(spec.shape, DTYPES[spec.dtype])
            if key.endswith(SENSITIVITY):
                importances[key] += random.lognormal(0, SENSITIVITY_SPREAD, spec.shape)
    return importances
