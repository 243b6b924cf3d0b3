"""An output's README.md: the original's model card, under a short head of ours."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from .formats import Checkpoint, Precision
from .origin import Origin

CARD = "README.md"
_MOST_METADATA = 2**18  # Past this many characters it is not parsed, which is slow.
_START = "<!-- anyprec -->"
_END = "<!-- /anyprec -->"
_OUR_HEAD = re.compile(rf"\A\s*{_START}\n.*?{_END}\n*", re.DOTALL)
_METADATA = re.compile(r"\A\s*---[ \t]*\n(.*?)^---[ \t]*(?:\n|\Z)", re.DOTALL | re.MULTILINE)
# These were measured on the original.
_RESULTS = ("model-index", "eval_results")
_COMMANDS = "```sh\nanyprec chat MODEL\nanyprec serve MODEL\n```\n\n"
_WRITERS = re.compile("CausalLM|LMHead|Generation")
_USE = {
    "anyprec": """It needs the Python package anyprec-quant: transformers alone cannot load it.

{commands}```python
from anyprec_quant import load

model = load("MODEL")  # a transformers model, with its weights still packed
```

`MODEL` is this folder or its Hub id.""",
    "dense": "It is written out in floats again, so transformers loads it as it does the original.",
    "any-precision-llm": "It is laid out for the CUDA kernels of "
    "[Any-Precision LLM](https://github.com/SNU-ARC/any-precision-llm), which loads it.",
}


def write_card(
    folder: Path,
    checkpoint: Checkpoint,
    precision: Precision,
    format: str = "anyprec",
    measured: str | None = None,
) -> None:
    """Rewrite the card that was copied to `folder`, which holds this much of the checkpoint."""
    path = folder / CARD
    origin = Origin.in_recipe(checkpoint.recipe)
    text = _read(path) if path.is_file() else ""
    found = _METADATA.match(text)
    metadata, body = (found[1], text[found.end() :]) if found else ("", text)
    body = _OUR_HEAD.sub("", body).lstrip("\n")
    named = f"[{origin.repo}](https://huggingface.co/{origin.repo})" if origin else "a model"
    holds = checkpoint.allocator.describe(precision, with_smaller=format != "dense")
    head = [
        f"This is {named} quantized by anyprec-quant, {holds}.",
        *([measured] if measured else []),
        _USE[format].format(commands=_COMMANDS if writes_text(checkpoint.config) else ""),
        "The original's licence applies."
        + (" Its own card follows, and describes it before quantizing.\n\n---" if body else ""),
    ]
    parts = [f"---\n{_update(metadata, origin)}---", _START, *head, _END, body]
    path.write_bytes("\n\n".join(parts).encode(errors="surrogateescape"))


def writes_text(config: dict[str, Any]) -> bool:
    """Whether to suggest a chat: not if config.json names a classifier or an embedding model."""
    return bool(_WRITERS.search(str(config.get("architectures") or "CausalLM")))


def _read(path: Path) -> str:
    """Bytes of an unknown code page are kept as they are."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    else:
        text = data.decode("utf-8-sig", errors="surrogateescape")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _update(metadata: str, origin: Origin | None) -> str:
    """The card's YAML, with the Hub's link to the original. One that is odd stays as it is."""
    try:
        # Aliases can make a small document huge.
        if len(metadata) > _MOST_METADATA or any(
            isinstance(event, yaml.AliasEvent) for event in yaml.parse(metadata)
        ):
            return metadata
        fields: Any = yaml.load(metadata, _TextLoader) or {}
    except (yaml.YAMLError, ValueError, RecursionError):
        return metadata
    if not isinstance(fields, dict) or not isinstance(tags := fields.get("tags") or [], list):
        return metadata
    fields = {key: value for key, value in fields.items() if key not in _RESULTS}
    fields["tags"] = tags if "anyprec" in tags else [*tags, "anyprec"]
    if origin:
        fields |= {"base_model": origin.repo, "base_model_relation": "quantized"}
    return yaml.safe_dump(fields, allow_unicode=True, sort_keys=False)


class _TextLoader(yaml.SafeLoader):
    """The Hub reads YAML 1.2, in which `no` is Norwegian and not false."""


_TextLoader.add_constructor(
    "tag:yaml.org,2002:bool",
    lambda _, node: {"true": True, "false": False}.get(str(node.value).lower(), node.value),
)
