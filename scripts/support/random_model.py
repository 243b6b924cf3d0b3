"""A bfloat16 checkpoint of a real model's shape, with random weights, for timings."""

import json
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from anyprec_quant.files.folder import write_index
from anyprec_quant.files.tensorfile import DTYPES, Spec, StoredTensor, create_file
from anyprec_quant.source.auxiliary_files import copy_auxiliary_files
from anyprec_quant.source.source import locate
from anyprec_quant.workers.staging import flush

LLAMA_3_8B = {
    "architectures": ["LlamaForCausalLM"],
    "model_type": "llama",
    "dtype": "bfloat16",
    "hidden_size": 4096,
    "intermediate_size": 14336,
    "vocab_size": 128256,
    "num_attention_heads": 32,
    "num_key_value_heads": 8,
    "head_dim": 128,
    "max_position_embeddings": 8192,
    "tie_word_embeddings": False,
}
QWEN3_30B_A3B = LLAMA_3_8B | {
    "architectures": ["Qwen3MoeForCausalLM"],
    "model_type": "qwen3_moe",
    "hidden_size": 2048,
    "vocab_size": 151936,
    "num_key_value_heads": 4,
    "num_experts": 128,
    "num_experts_per_tok": 8,
    "moe_intermediate_size": 768,
    "norm_topk_prob": True,
}
FP8_BLOCK = 128
BYTE_TOKENS = [*sorted(pre_tokenizers.ByteLevel.alphabet()), "<s>", "</s>"]
CHAT_TEMPLATE = (
    "{% for turn in messages %}<s>{{ turn.role }}: {{ turn.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}<s>assistant: {% endif %}"
)


class RandomModel:
    """A model on disk that grows block by block. Every matrix is cut from one pool of values."""

    def __init__(self, folder: Path, config: dict[str, Any], tokenizer: str | None = None) -> None:
        self.folder = folder
        self.config = config | {"num_hidden_layers": 0}
        self.random = np.random.default_rng(0)
        table = config["vocab_size"], config["hidden_size"]
        size = min(2**26, 2 * table[0] * table[1])
        self.pool = (0.02 * self.random.standard_normal(size, np.float32)).astype("bfloat16")
        folder.mkdir(exist_ok=True)
        if tokenizer:
            copy_auxiliary_files(locate(tokenizer, None)[0], folder)
        head = {} if config["tie_word_embeddings"] else {"lm_head": table}
        outside = {"model.embed_tokens": table, **head, "model.norm": table[1:]}
        self.tensors = self._write("outside", {f"{n}.weight": s for n, s in outside.items()})

    def grow(self, blocks: int) -> None:
        for block in range(self.config["num_hidden_layers"], blocks):
            shapes = {f"model.layers.{block}.{name}.weight": s for name, s in self._block().items()}
            self.tensors |= self._write(f"block-{block}", shapes)
        self._describe(blocks)

    def complete(self, blocks: int) -> None:
        """Add all the other tensors of transformers' class, for a dense model of any family."""
        import torch
        from transformers import AutoConfig, AutoModelForCausalLM

        config = AutoConfig.for_model(**self.config | {"num_hidden_layers": blocks})
        with torch.device("meta"):
            state = AutoModelForCausalLM.from_config(config).state_dict()
        wanted = sorted(state.keys() - self.tensors.keys() - {"lm_head.weight"})
        self.tensors |= self._write("rest", {name: tuple(state[name].shape) for name in wanted})
        self._describe(blocks)

    def _describe(self, blocks: int) -> None:
        self.config["num_hidden_layers"] = blocks
        write_index(self.folder, self.tensors)
        (self.folder / "config.json").write_text(json.dumps(self.config))

    def add_byte_tokenizer(self) -> None:
        """Give it a chat template and a token for each byte, which needs no download."""
        tokenizer = Tokenizer(models.BPE({token: i for i, token in enumerate(BYTE_TOKENS)}, []))
        tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        tokenizer.decoder = decoders.ByteLevel()
        tokenizer.add_special_tokens(BYTE_TOKENS[-2:])
        tokenizer.save(str(self.folder / "tokenizer.json"))
        settings = {"tokenizer_class": "PreTrainedTokenizerFast", "chat_template": CHAT_TEMPLATE}
        settings |= {"bos_token": "<s>", "eos_token": "</s>"}
        (self.folder / "tokenizer_config.json").write_text(json.dumps(settings))

    def save_fp8(self, folder: Path) -> Path:
        """The same model as DeepSeek and Qwen publish theirs: the blocks' matrices in FP8."""
        folder.mkdir()
        copy_auxiliary_files(self.folder, folder)
        written: dict[str, StoredTensor] = {}
        for path, tensors in groupby(self.tensors.values(), lambda tensor: tensor.path):
            arrays = {}
            for tensor in tensors:
                arrays[tensor.name] = tensor.read()
                if tensor.name.endswith("_proj.weight"):
                    arrays[tensor.name], arrays[f"{tensor.name}_scale_inv"] = _to_fp8(tensor.read())
            names = {dtype: name for name, dtype in DTYPES.items()}
            specs = {name: Spec(names[array.dtype], array.shape) for name, array in arrays.items()}
            written |= create_file(folder / path.name, specs)
            for name, array in arrays.items():
                written[name].write(array)
            flush(folder / path.name)
        write_index(folder, written)
        scheme = {"quant_method": "fp8", "weight_block_size": [FP8_BLOCK, FP8_BLOCK]}
        (folder / "config.json").write_text(
            json.dumps(self.config | {"quantization_config": scheme})
        )
        return folder

    def _block(self) -> dict[str, tuple[int, ...]]:
        hidden, inner, head = map(self.config.get, ("hidden_size", "intermediate_size", "head_dim"))
        queries, keys = (
            head * self.config[f"num_{kind}_heads"] for kind in ("attention", "key_value")
        )
        is_qwen = self.config["model_type"].startswith("qwen3")
        norms = ("self_attn.q_norm", "self_attn.k_norm") if is_qwen else ()
        mlps = ["mlp"]
        router = {}
        if experts := self.config.get("num_experts"):
            mlps = [f"mlp.experts.{number}" for number in range(experts)]
            inner = self.config["moe_intermediate_size"]
            router = {"mlp.gate": (experts, hidden)}
        gated = {"gate": (inner, hidden), "up": (inner, hidden), "down": (hidden, inner)}
        return dict.fromkeys(norms, (head,)) | {
            "self_attn.q_proj": (queries, hidden),
            "self_attn.k_proj": (keys, hidden),
            "self_attn.v_proj": (keys, hidden),
            "self_attn.o_proj": (hidden, queries),
            **router,
            **{f"{mlp}.{name}_proj": shape for mlp in mlps for name, shape in gated.items()},
            "input_layernorm": (hidden,),
            "post_attention_layernorm": (hidden,),
        }

    def _write(self, shard: str, shapes: dict[str, tuple[int, ...]]) -> dict[str, StoredTensor]:
        path = self.folder / f"{shard}.safetensors"
        tensors = create_file(path, {name: Spec("BF16", shape) for name, shape in shapes.items()})
        step = len(self.pool) // 2
        for tensor in tensors.values():
            for at in range(0, tensor.size, step):
                values = self.pool[self.random.integers(step) :][: min(step, tensor.size - at)]
                tensor.write(values if len(tensor.shape) > 1 else np.ones(tensor.size), at)
        flush(path)
        return tensors


def _to_fp8(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes and the scales of a matrix of whole blocks."""
    tiles = weight.astype(np.float32).reshape(len(weight) // FP8_BLOCK, FP8_BLOCK, -1, FP8_BLOCK)
    scales = np.abs(tiles).max(axis=(1, 3)) / 448
    tiles /= scales[:, None, :, None]
    return tiles.astype(DTYPES["F8_E4M3"]).reshape(weight.shape), scales
