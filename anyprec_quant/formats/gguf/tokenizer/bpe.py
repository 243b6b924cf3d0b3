"""The rules of a loaded tokenizer, and the wording of refusals and notices about them.

The rules are read from the tokenizer's backend, and may differ from those in its tokenizer.json.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import read_json
from anyprec_quant.progress import notify

Step = dict[str, Any]
"""A normalizer or a pre-tokenizer, as tokenizer.json spells it."""

SPACE = "\u2581"
"""How SentencePiece writes a space."""
PREPEND = {"type": "Prepend", "prepend": SPACE}
REPLACE = {"type": "Replace", "pattern": {"String": " "}, "content": SPACE}

# llama.cpp needs the key, and the gguf package writes no empty list. No text gives this pair.
_NO_MERGES = ["no merges"]

IF_IT_MATTERS = "If your texts have that, quantize to a folder instead."
_SHOWN = 3
# The share of a vocabulary that may tokenize differently. With more, most texts would be affected.
_SMALL_SHARE = 0.01


@dataclass(frozen=True)
class Bpe:
    """A byte-pair encoding, and the steps before it."""

    backend: Any
    normalizers: list[Step]
    pre_tokenizers: list[Step]
    vocabulary: dict[str, int]
    merges: list[list[str]]
    added: dict[int, Any]
    """The `AddedToken`s by id. They are cut out of a text before the merges run."""
    byte_fallback: bool
    ignore_merges: bool
    """Whether a word that is in the vocabulary is taken whole."""

    @property
    def is_byte_level(self) -> bool:
        return any(step["type"] == "ByteLevel" for step in self.pre_tokenizers)

    def spelled_merges(self) -> list[str]:
        """Return the merges as GGUF lists them, with a space between the two tokens."""
        # A real space is in no word that is merged, so such a merge never applies.
        merges = [f"{left} {right}" for left, right in self.merges if " " not in left + right]
        return merges or _NO_MERGES

    def unmerged(self) -> dict[str, int]:
        """Map each token whose own text does not merge into it to the number of pieces left."""
        model = self.backend.model
        model.ignore_merges = False
        try:
            lengths = {token: len(model.tokenize(token)) for token in self.vocabulary}
        finally:
            model.ignore_merges = self.ignore_merges
        return {token: length for token, length in lengths.items() if length > 1}


def read_bpe(tokenizer: Any) -> Bpe:
    backend = getattr(tokenizer, "backend_tokenizer", None)
    if backend is None:
        name = type(tokenizer).__name__
        raise unsupported(f"{name} is Python code, with no rules in a tokenizer.json")
    document = json.loads(backend.to_str())
    model = document["model"]
    if model["type"] != "BPE":
        raise unsupported(f"it is {model['type']}, and only BPE is written")
    for option in ("continuing_subword_prefix", "end_of_word_suffix"):
        if model[option]:
            raise unsupported(f"it has the {option} {model[option]!r}")
    return Bpe(
        backend=backend,
        normalizers=_flatten(document["normalizer"], "normalizers"),
        pre_tokenizers=_flatten(document["pre_tokenizer"], "pretokenizers"),
        vocabulary=model["vocab"],
        merges=model["merges"],
        added=backend.get_added_tokens_decoder(),
        byte_fallback=model["byte_fallback"],
        ignore_merges=model["ignore_merges"],
    )


def saved_steps(folder: Path, stage: str) -> list[Step]:
    """Read the "normalizer" or the "pre_tokenizer" of tokenizer.json, which a class may overrule.

    The file has the one that the model was trained with.
    """
    path = folder / "tokenizer.json"
    step = read_json(path).get(stage) if path.is_file() else None
    return _flatten(step, stage.replace("_", "") + "s")


def _flatten(step: Step | None, children: str) -> list[Step]:
    if step is None:
        return []
    if step["type"] != "Sequence":
        return [step]
    return [leaf for child in step[children] for leaf in _flatten(child, children)]


def describe(steps: list[Step]) -> str:
    """Return the steps as one line of JSON, for a message."""
    return json.dumps(steps, ensure_ascii=True)[:400]


def unsupported(reason: str) -> AnyprecError:
    return AnyprecError(
        f"GGUF cannot describe this tokenizer: {reason}. "
        "Quantize to a folder instead of a .gguf file."
    )


def listed(tokens: Sequence[str]) -> str:
    """Quote the first few tokens for a message, and count the rest."""
    shown = ", ".join(map(repr, tokens[:_SHOWN]))
    return shown if len(tokens) <= _SHOWN else f"{shown} and {len(tokens) - _SHOWN:,} more"


def report_differing(tokens: Sequence[str], vocabulary_size: int, cause: str) -> None:
    """Name the tokens that only one of the two programs can give. Refuse if they are many."""
    if not tokens:
        return
    difference = f"llama.cpp would tokenize {listed(tokens)} differently, because {cause}"
    if len(tokens) > _SMALL_SHARE * vocabulary_size:
        raise unsupported(difference)
    notify(f"{difference}. {IF_IT_MATTERS}")
