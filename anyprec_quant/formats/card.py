"""Write an output's model card: the original's, under a short head of ours."""

import re
from pathlib import Path
from typing import Any

import yaml

from anyprec_quant.precision import Precision
from anyprec_quant.source.kinds import Kind, recorded_kind
from anyprec_quant.source.origin import Origin, is_hub_id
from anyprec_quant.source.readme import OUR_MARK, README, Card, as_list, read_card

from .checkpoint import Checkpoint
from .summary import running_bytes

_END = "<!-- /anyprec -->"
_OUR_HEAD = re.compile(rf"\A\s*{OUR_MARK}\n.*?{_END}\n*", re.DOTALL)
# These describe the original's results or its files.
_OF_THE_ORIGINAL = ("model-index", "eval_results", "transformers.js_config")
# Tags for other runtimes' files and for the source's own quantizing, none of which are copied.
_OTHER_FORMATS = re.compile(
    r"transformers\.js|onnx(runtime)?|gg(uf|ml)|llama[.-]?(cpp|file)|ollama|mlx|core-?ml|openvino"
    r"|tensorrt(-llm)?|tf|tensorflow|tf-?lite|litert(-lm)?|keras|jax|flax|rust|executorch|vllm"
    r"|sglang|text-(generation|embeddings)-inference|(endpoints|autotrain)_compatible"
    r"|(mx)?fp[48]|compressed-tensors|\d+-bit",
    re.IGNORECASE,
)
# A URL, or a name within the repository. Any other link is a path on somebody's machine.
PUBLIC_LINK = re.compile(r"https?://.+|(?![/~]|.*\.\.)[^:\\]+", re.IGNORECASE)
_NEEDS = """**This model needs the Python package anyprec-quant.** It does not run in Ollama, in
llama.cpp or in transformers alone. Install the package, with the address of its git repository in
place of `URL`:

```sh
pip install "anyprec-quant{extra} @ git+URL"
```"""
_PLACEHOLDER = "In place of `MODEL` below, put this page's Hugging Face id, or the folder's path."
_COMMANDS = """```sh
anyprec chat MODEL   # talk to it in the terminal
anyprec serve MODEL  # an OpenAI-compatible API at http://127.0.0.1:8000/v1
```"""
_IN_PYTHON = """```python
from anyprec_quant import load

model = load("MODEL")  # a transformers model, with its weights still packed
```

After `import anyprec_quant.hf`, transformers' `from_pretrained` loads it too."""
_EXPORTED = {
    "dense": "Its rounded weights are stored as ordinary floats, so it is as large as an "
    "unquantized model. Load it with transformers' `from_pretrained`, as you would the original.",
    "any-precision-llm": "It is laid out for the CUDA kernels of "
    "[Any-Precision LLM](https://github.com/SNU-ARC/any-precision-llm). Load it with that project.",
}


def write_card(
    folder: Path,
    checkpoint: Checkpoint,
    precision: Precision,
    format: str = "anyprec",
    measured: str | None = None,
) -> None:
    """Rewrite the card that was copied to `folder`, which holds this much of the checkpoint."""
    origin = Origin.in_recipe(checkpoint.recipe)
    # Bytes of an unknown code page are written back as they were.
    card = read_card(folder, errors="surrogateescape")
    body = _OUR_HEAD.sub("", card.body).lstrip("\n")
    named = f"[{origin.repo}](https://huggingface.co/{origin.repo})" if origin else "a model"
    holds = checkpoint.allocator.describe(precision, with_smaller=format != "dense")
    can_chat = recorded_kind(checkpoint.recipe, checkpoint.config) is Kind.CAUSAL
    head = [
        *([_NEEDS.format(extra="[serve]" if can_chat else "")] if format == "anyprec" else []),
        f"This is {named} quantized by anyprec-quant, {holds}.",
        _how_to_run(checkpoint, precision, can_chat) if format == "anyprec" else _EXPORTED[format],
        *([measured] if measured else []),
        "The original's licence applies."
        + (" Its own card follows, and describes it before quantizing.\n\n---" if body else ""),
    ]
    parts = [f"---\n{_update(card, origin)}---", OUR_MARK, *head, _END, body]
    (folder / README).write_bytes("\n\n".join(parts).encode(errors="surrogateescape"))


def _how_to_run(checkpoint: Checkpoint, precision: Precision, can_chat: bool) -> str:
    if not can_chat:
        return "\n\n".join([_PLACEHOLDER, _IN_PYTHON])
    allocator = checkpoint.allocator
    gigabytes = running_bytes(allocator, precision, checkpoint.config) / 1e9
    needs = f"It runs on a CPU, in about {gigabytes:.1f} GB of memory."
    held = allocator.up_to(allocator.choose(precision))
    if len(held.sample_mixes(0.5) or held.widths) > 1:
        flag = "--bpw" if held.can_mix else "--bits"
        needs += (
            f" A smaller size needs less, and loses some quality: choose one with `{flag}`."
            " `anyprec inspect MODEL` lists them."
        )
    return "\n\n".join([_PLACEHOLDER, _COMMANDS, needs, _IN_PYTHON])


def _update(card: Card, origin: Origin | None) -> str:
    """Return the card's YAML, with the Hub's link to the original. Odd YAML stays as it is."""
    if (fields := card.fields()) is None:
        return card.metadata
    return yaml.safe_dump(update_fields(fields, origin), allow_unicode=True, sort_keys=False)


def update_fields(fields: dict[str, Any], origin: Origin | None) -> dict[str, Any]:
    """Return the metadata of the original's card, as it holds for a quantized model."""
    fields = {key: value for key, value in fields.items() if key not in _OF_THE_ORIGINAL}
    if not PUBLIC_LINK.fullmatch(str(fields.get("license_link")).strip()):
        del fields["license_link"]
    fields["tags"] = _true_tags(fields.get("tags") or [])
    if _OTHER_FORMATS.fullmatch(str(fields.get("library_name"))):
        fields["library_name"] = "transformers"
    if origin:
        fields |= {"base_model": origin.repo, "base_model_relation": "quantized"}
    elif not _has_true_base(fields):
        fields.pop("base_model", None)
        fields.pop("base_model_relation", None)
    return fields


def _has_true_base(fields: dict[str, object]) -> bool:
    """Tell whether a local model's link to its own base holds for the output too.

    With no relation stated, the Hub would list a quantized fine-tune as that base, quantized. A
    trainer may also have written the path that it loaded the base from.
    """
    bases = as_list(fields.get("base_model"))
    return "base_model_relation" in fields and all(map(is_hub_id, bases))


def _true_tags(tags: object) -> list[object]:
    kept = [tag for tag in as_list(tags) if not _OTHER_FORMATS.fullmatch(str(tag))]
    return kept if "anyprec" in kept else [*kept, "anyprec"]
