"""Read a model's card, and write an output's: the original's, under a short head of ours.

`huggingface_hub.ModelCard` is not used: it would rewrite the language `no` as `false`.
"""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from anyprec_quant.files.documents import decode
from anyprec_quant.precision import Precision
from anyprec_quant.source.kinds import Kind, recorded_kind
from anyprec_quant.source.origin import Origin, is_hub_id

from .checkpoint import Checkpoint
from .summary import running_bytes

CARD = "README.md"
_MOST_METADATA = 2**18  # Past this many characters it is not parsed, which is slow.
_START = "<!-- anyprec -->"
_END = "<!-- /anyprec -->"
_OUR_HEAD = re.compile(rf"\A\s*{_START}\n.*?{_END}\n*", re.DOTALL)
_METADATA = re.compile(r"\A\s*---[ \t]*\n(.*?)^---[ \t]*(?:\n|\Z)", re.DOTALL | re.MULTILINE)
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


class Card(NamedTuple):
    """A model's README.md, in its two parts."""

    metadata: str
    """The YAML between the two lines of dashes at its top."""
    body: str

    def labels(self) -> dict[str, str]:
        """Return the fields of the metadata that are text. Of a list, that is its first item."""
        fields = _parse(self.metadata.expandtabs())  # The Hub takes tabs where PyYAML does not.
        if fields is None:
            warnings.warn(
                f"The metadata in the model's {CARD} is too long or is not valid YAML, so its "
                "licence and pipeline_tag are not read. Correct it.",
                stacklevel=1,  # The card is read more than once; from one place, this is said once.
            )
            return {}
        firsts = {key: _as_list(value)[0] for key, value in fields.items() if value}
        return {key: first.strip() for key, first in firsts.items() if isinstance(first, str)}


def read_card(folder: Path, errors: str = "replace") -> Card:
    """Return a model's card, which is empty if it has none. `errors` is as for `bytes.decode`."""
    path = folder / CARD
    if not path.is_file():
        return Card("", "")
    text = "".join(decode([path.read_bytes()], f"the model's {CARD}", errors))
    found = _METADATA.match(text)
    return Card(found[1], text[found.end() :]) if found else Card("", text)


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
    metadata, body = read_card(folder, errors="surrogateescape")
    body = _OUR_HEAD.sub("", body).lstrip("\n")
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
    parts = [f"---\n{_update(metadata, origin)}---", _START, *head, _END, body]
    (folder / CARD).write_bytes("\n\n".join(parts).encode(errors="surrogateescape"))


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


def _parse(metadata: str) -> dict[str, Any] | None:
    """Return the fields of a card's YAML, or None if it cannot be read as fields."""
    if len(metadata) > _MOST_METADATA:
        return None
    try:
        fields = yaml.load(metadata, _TextLoader) or {}
    except (yaml.YAMLError, ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) else None


def _update(metadata: str, origin: Origin | None) -> str:
    """The card's YAML, with the Hub's link to the original. One that is odd stays as it is."""
    fields = _parse(metadata)
    # Aliases can make a small document huge when it is written out.
    if fields is None or any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(metadata)):
        return metadata
    fields = {key: value for key, value in fields.items() if key not in _OF_THE_ORIGINAL}
    fields["tags"] = _true_tags(fields.get("tags") or [])
    if _OTHER_FORMATS.fullmatch(str(fields.get("library_name"))):
        fields["library_name"] = "transformers"
    if origin:
        fields |= {"base_model": origin.repo, "base_model_relation": "quantized"}
    elif not all(map(is_hub_id, _as_list(fields.get("base_model", [])))):
        del fields["base_model"]  # A trainer wrote the path that it loaded the model from.
    return yaml.safe_dump(fields, allow_unicode=True, sort_keys=False)


def _as_list(field: object) -> list[object]:
    return field if isinstance(field, list) else [field]


def _true_tags(tags: object) -> list[object]:
    kept = [tag for tag in _as_list(tags) if not _OTHER_FORMATS.fullmatch(str(tag))]
    return kept if "anyprec" in kept else [*kept, "anyprec"]


class _TextLoader(yaml.SafeLoader):
    """The Hub reads YAML 1.2, in which `no` is Norwegian and not false."""

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        """Leave out YAML 1.1's merging of mappings, by which a small document can grow huge."""


_TextLoader.add_constructor(
    "tag:yaml.org,2002:bool",
    lambda _, node: {"true": True, "false": False}.get(str(node.value).lower(), node.value),
)
