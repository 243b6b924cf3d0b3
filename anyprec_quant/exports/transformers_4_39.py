"""Rewrite a config and a tokenizer for transformers 4.39, which Any-Precision LLM pins.

That version passes over a key that it does not know, and builds another model without a word. It
needs tokenizers 0.15.
"""

import json
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.files.documents import read_json, write_json
from anyprec_quant.files.folder import with_dtype

_SETTINGS = "tokenizer_config.json"
_PIPELINE = "tokenizer.json"
_GENERIC = "PreTrainedTokenizerFast"  # It runs tokenizer.json as it stands.
_NAMES = "BioGpt Bloom CodeGen CodeLlama Cohere GPT2 GPTNeoX Gemma Llama PreTrained Qwen2 XGLM"
_CLASSES = {f"{name}Tokenizer{fast}" for name in _NAMES.split() for fast in ("", "Fast")}
_GENERATION_TAG = re.compile(r"(\{%[-+]?\s*)(end)?generation(\s*[-+]?%\})")
_LOOP_CONTROL = re.compile(r"\{%[-+]?\s*(break|continue)\s*[-+]?%\}")


class Family(NamedTuple):
    """What 4.39 can do with one model type."""

    prefix: str = "model"
    theta: float | None = None
    """The rope base that transformers 5 assumes. None where it cannot be set."""
    rotary_share: float | None = None
    """Likewise for the share of each head that rotates."""
    scales: bool = False
    """Whether it has linear and dynamic rope scaling."""
    lacks: tuple[str, ...] = ()
    """Switches that came later."""


FAMILIES = {
    "biogpt": Family("biogpt"),
    "bloom": Family("transformer"),
    "codegen": Family("transformer"),
    "cohere": Family(theta=5e5, lacks=("use_qk_norm",)),
    "falcon": Family("transformer", theta=1e4, scales=True),
    "gemma": Family(theta=1e4, lacks=("use_bidirectional_attention",)),
    "gpt_bigcode": Family("transformer"),
    "gpt_neo": Family("transformer"),
    "gpt_neox": Family("gpt_neox", theta=1e4, rotary_share=0.25, scales=True),
    "gptj": Family("transformer"),
    "llama": Family(theta=1e4, scales=True, lacks=("mlp_bias",)),
    "mistral": Family(theta=1e4),
    "mixtral": Family(theta=1e6),
    "mpt": Family("transformer"),
    "opt": Family(),
    "persimmon": Family(theta=1e4, rotary_share=0.5, scales=True),
    "phi": Family(theta=1e4, rotary_share=0.5, scales=True),
    "qwen2": Family(theta=1e4, lacks=("use_sliding_window",)),
    "stablelm": Family(
        theta=1e4, rotary_share=0.25, scales=True, lacks=("qk_layernorm", "use_parallel_residual")
    ),
    "starcoder2": Family(theta=1e4),
    "xglm": Family(),
}


def unreadable(what: str, hint: str = "Use --format anyprec or dense") -> AnyprecError:
    return AnyprecError(
        f"transformers 4.39, which Any-Precision LLM uses, cannot honour {what}. {hint}."
    )


def legacy_config(config: dict[str, Any], end_tokens: object = None) -> dict[str, Any]:
    """Return the same model in 4.39's keys, in float16, or refuse it.

    `end_tokens` are those of generation_config.json, which Any-Precision LLM never opens.
    """
    config = with_dtype(config, "float16") | {"dtype": "float16", "torch_dtype": "float16"}
    if ends := _as_list(end_tokens):
        own = _as_list(config.get("eos_token_id"))
        if more := [token for token in ends if token not in own]:
            config["eos_token_id"] = own + more
    kind = config.get("model_type")
    family = FAMILIES.get(str(kind))
    if family is None:
        if not _has_own_code(config) or "rope_parameters" in config:
            raise unreadable(f"a model of type {kind!r}")
        warnings.warn("Check that this model's own code runs on transformers 4.39.", stacklevel=2)
        return config
    for name in _as_list(config.get("architectures")):
        if not str(name).endswith(("ForCausalLM", "LMHeadModel", "LMHeadCustomModel")):
            raise unreadable(f"a {name}, since it is asked for a causal language model")
    _refuse_newer_settings(config, family)
    if family.theta is not None:
        config |= _rope(config, family)
        config.pop("rope_parameters", None)
    if kind == "qwen2":  # 4.39 would apply the window though it is switched off.
        config["sliding_window"] = None
    window = config.get("sliding_window", 4096 if kind == "mistral" else None)
    if isinstance(window, int) and window < (config.get("max_position_embeddings") or math.inf):
        config["max_position_embeddings"] = window
        warnings.warn(
            "The default attention of transformers 4.39 ignores sliding_window, so the export's "
            f"context is cut to the window. Give it texts of up to {window:,} tokens.",
            stacklevel=2,
        )
    if kind == "gemma":  # In the first Gemma configs, "gelu" stood for its approximation.
        named = config.get("hidden_act", "gelu")
        config["hidden_activation"] = "gelu_pytorch_tanh" if named == "gelu" else named
    if "pretraining_tp" in config:  # Above 1, it would slice weights that are no longer there.
        config["pretraining_tp"] = 1
    return config


def _has_own_code(config: dict[str, Any]) -> bool:
    own = config.get("auto_map")
    return isinstance(own, dict) and "AutoModelForCausalLM" in own


def _refuse_newer_settings(config: dict[str, Any], family: Family) -> None:
    for key in family.lacks:
        if config.get(key):
            raise unreadable(f"{key} in a {config['model_type']} model")
    fixed: dict[str, object] = {"is_causal": True}
    width = config.get("hidden_size")
    heads = config.get("num_attention_heads")
    if isinstance(width, int) and isinstance(heads, int) and heads > 0:
        if config["model_type"] != "gemma":
            fixed["head_dim"] = width // heads
        if config["model_type"] == "falcon":
            norms = 2 if config.get("new_decoder_architecture") else 1
            fixed |= {"activation": "gelu", "ffn_hidden_size": 4 * width}
            fixed["num_ln_in_parallel_attn"] = norms
    for key, value in fixed.items():
        if config.get(key) not in (None, value):
            raise unreadable(f"{key} = {config[key]!r}, which it takes to be {value!r}")
    kinds = set(map(str, _as_list(config.get("layer_types"))))
    if len(kinds) > 1:
        raise unreadable("layer_types that differ from block to block")


def _rope(config: dict[str, Any], family: Family) -> dict[str, Any]:
    """Every rope setting spelled out, since some defaults differ between the versions."""
    rope = config.get("rope_scaling") or config.get("rope_parameters") or {}
    if not isinstance(rope, dict) or any(isinstance(value, dict) for value in rope.values()):
        raise unreadable(f"the rope settings {rope!r}")
    theta_key = "rope_theta"
    share_key = "partial_rotary_factor"
    if config["model_type"] == "gpt_neox":
        theta_key = "rotary_emb_base"
        share_key = "rotary_pct"
    settings = {theta_key: rope.get("rope_theta") or config.get(theta_key) or family.theta}
    share = rope.get("partial_rotary_factor", config.get(share_key, family.rotary_share))
    if family.rotary_share is not None:
        settings[share_key] = share
    elif share not in (None, 1):
        raise unreadable(f"partial_rotary_factor in a {config['model_type']} model")

    kind = rope.get("rope_type", rope.get("type", "default"))
    factor = rope.get("factor")
    if kind == "default" or (kind == "linear" and factor == 1):
        return settings | {"rope_scaling": None}
    stretches = isinstance(factor, int | float) and factor > 1
    if not (family.scales and kind in ("linear", "dynamic") and stretches):
        raise unreadable(f"rope scaling of type {kind!r} in a {config['model_type']} model")
    return settings | {"rope_scaling": {"type": kind, "factor": float(rope["factor"])}}


def _as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def rewrite_tokenizer(folder: Path) -> None:
    """Change the files in place, so that 4.39 reads them and gives the same tokens."""
    has_pipeline = (folder / _PIPELINE).is_file()
    if not (has_pipeline or (folder / _SETTINGS).is_file()):
        return
    settings = read_json(folder / _SETTINGS) if (folder / _SETTINGS).is_file() else {}
    rebuilt = has_pipeline and _rewrite_pipeline(folder / _PIPELINE, settings)
    name = settings.get("tokenizer_class")
    known = name is None or str(name) in _CLASSES
    # 4.39's own classes would fill in, with other defaults, what transformers 5 does not save.
    saved_by_5 = settings.pop("backend", None) is not None
    if "auto_map" not in settings:
        if has_pipeline and (rebuilt or saved_by_5 or not known):
            settings["tokenizer_class"] = _GENERIC
            settings.setdefault("model_input_names", ["input_ids", "attention_mask"])
        elif not known:
            raise unreadable(f"the tokenizer class {name} without a {_PIPELINE}")
    if extra := settings.pop("extra_special_tokens", None):
        earlier = settings.get("additional_special_tokens") or []
        tokens = extra.values() if isinstance(extra, dict) else extra
        settings["additional_special_tokens"] = earlier + [t for t in tokens if t not in earlier]
    settings.setdefault("clean_up_tokenization_spaces", False)
    if templates := {
        name: _rewrite_template(t) for name, t in _templates(folder, settings).items()
    }:
        listed = [{"name": name, "template": text} for name, text in templates.items()]
        settings["chat_template"] = templates["default"] if [*templates] == ["default"] else listed
    write_json(folder / _SETTINGS, settings)


def _templates(folder: Path, settings: dict[str, Any]) -> dict[str, str]:
    """Return the chat templates by name. 4.39 looks for them in tokenizer_config.json alone."""
    files = {path.stem: path for path in sorted(folder.glob("additional_chat_templates/*.jinja"))}
    if (main := folder / "chat_template.jinja").is_file():
        files = {"default": main} | files
    if files:
        return {name: path.read_text("utf-8", "replace") for name, path in files.items()}
    found = settings.get("chat_template")
    if not found and (processors := folder / "chat_template.json").is_file():
        found = read_json(processors).get("chat_template")
    if isinstance(found, list):
        return {each["name"]: each["template"] for each in found}
    return {"default": found} if isinstance(found, str) else found or {}


def _rewrite_template(template: str) -> str:
    hint = "Take it out of the checkpoint's template, or use --format anyprec or dense"
    if control := _LOOP_CONTROL.search(template):
        raise unreadable(f"`{control[1]}` in a chat template", hint)
    if "strftime_now" in template and not re.search(r"strftime_now\s+is\s+defined", template):
        raise unreadable("`strftime_now` in a chat template", hint)
    # These only mark the assistant's tokens, for training.
    template = _GENERATION_TAG.sub(
        lambda tag: tag[1] + ("endif" if tag[2] else "if true") + tag[3], template
    )
    # Later versions pass None for these, and an undefined name is not None.
    for name in ("tools", "documents"):
        if re.search(rf"\b{name}\s+(is\s+(not\s+)?|[!=]=\s*)none", template, re.I):
            template = f"{{% set {name} = {name} | default(none) %}}{{{{ '' }}}}{template}"
    return template


def _rewrite_pipeline(path: Path, settings: dict[str, Any]) -> bool:
    """Returns whether the steps changed, and not only their spelling."""
    try:  # Not `read_json`: a large vocabulary is past its limits.
        pipeline = json.loads(path.read_bytes())
        model = pipeline["model"]
        merges = model.get("merges") or []
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise AnyprecError(
            f"The checkpoint's {_PIPELINE} is damaged ({first_line(error)}). Download it again."
        ) from error
    if merges and not isinstance(merges[0], str):
        if any(" " in part for pair in merges for part in pair):
            raise unreadable("a tokenizer whose merges hold spaces")
        model["merges"] = [" ".join(pair) for pair in merges]
    if model.get("ignore_merges"):
        warnings.warn(
            "transformers 4.39 lacks this tokenizer's ignore_merges, so it may split a few rare "
            "words into more tokens.",
            stacklevel=2,
        )
    if any(step.get("type") == "ByteLevel" for step in _steps(pipeline.get("normalizer"))):
        raise unreadable("a tokenizer with a ByteLevel normalizer")
    first = pipeline.get("pre_tokenizer") or {}
    if rebuilt := first.get("type") == "Metaspace" and first.get("split") is False:
        _mark_spaces_by_normalizing(pipeline, settings)
    if any(step.get("split") is False for step in _steps(pipeline.get("pre_tokenizer"))):
        raise unreadable("a tokenizer with a Metaspace step that does not split")
    for step in _steps([pipeline.get("pre_tokenizer"), pipeline.get("decoder")]):
        if step.get("type") == "Metaspace":
            step.setdefault("add_prefix_space", step.get("prepend_scheme") != "never")
    write_json(path, pipeline)
    return rebuilt


def _mark_spaces_by_normalizing(pipeline: dict[str, Any], settings: dict[str, Any]) -> None:
    """Replace a Metaspace step that does not split, as Llama 2's. The old one always splits."""
    step = pipeline["pre_tokenizer"]
    added = pipeline.get("added_tokens") or []
    mark = step["replacement"]
    scheme = step.get("prepend_scheme", "always")
    steps = [pipeline["normalizer"]] if pipeline.get("normalizer") else []
    unmarked_starts = [mark]
    if scheme == "first":
        # A normalizer sees each piece between added tokens as a start, unless they are
        # normalized too. They must then come out of it unchanged.
        if steps or any(t["lstrip"] or t["rstrip"] or " " in t["content"] for t in added):
            raise unreadable("this tokenizer's handling of spaces around its added tokens")
        unmarked_starts += [token["content"] for token in added]
        for token in (*added, *settings.get("added_tokens_decoder", {}).values()):
            token["normalized"] = True
    steps.append({"type": "Replace", "pattern": {"String": " "}, "content": mark})
    if scheme != "never":
        needless = rf"\A{re.escape(mark)}(?={'|'.join(map(re.escape, unmarked_starts))})"
        steps.append({"type": "Prepend", "prepend": mark})
        steps.append({"type": "Replace", "pattern": {"Regex": needless}, "content": ""})
    pipeline |= {"normalizer": {"type": "Sequence", "normalizers": steps}, "pre_tokenizer": None}


def _steps(node: object) -> Iterator[dict[str, Any]]:
    """Yield the steps of one stage, those inside sequences too."""
    if isinstance(node, dict):
        yield node
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _steps(child)
