"""Read a loaded tokenizer's rules from its backend. They may differ from its tokenizer.json.

The wording that the refusals and notices about a tokenizer share.

Runs of whitespace that are added tokens, such as Gemma's 31 runs of newlines.

transformers and llama.cpp cut the longest added token out of a text first. Ollama's own engine
cuts them in the order of their ids, so one newline leaves none for "\n\n". Written as ordinary
tokens, with scores that rise with their length, they merge to the longest in both programs.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import read_json
from anyprec_quant.progress import notify

IF_IT_MATTERS = "If your texts have that, quantize to a folder instead."
SHOWN = 3
# The share of a vocabulary that may tokenize differently. With more, most texts would be affected.
SMALL_SHARE = 0.01


def unsupported(reason: str) -> AnyprecError:
    return AnyprecError(
        f"GGUF cannot describe this tokenizer: {reason}. "
        "Quantize to a folder instead of a .gguf file."
    )


def listed(tokens: Sequence[str]) -> str:
    """Quote the first few tokens for a message, and count the rest."""
    shown = ", ".join(map(repr, tokens[:SHOWN]))
    return shown if len(tokens) <= SHOWN else f"{shown} and {len(tokens) - SHOWN:,} more"


def report_differing(tokens: Sequence[str], vocabulary_size: int, cause: str) -> None:
    """Name the tokens that only one of the two programs can give. Refuse if they are many."""
    if not tokens:
        return
    difference = f"llama.cpp would tokenize {listed(tokens)} differently, because {cause}"
    if len(tokens) > SMALL_SHARE * vocabulary_size:
        raise unsupported(difference)
    notify(f"{difference}. {IF_IT_MATTERS}")


Step = dict[str, Any]
"""A normalizer or a pre-tokenizer, as tokenizer.json spells it."""

SPACE = "\u2581"
"""How SentencePiece writes a space."""
PREPEND = {"type": "Prepend", "prepend": SPACE}
REPLACE = {"type": "Replace", "pattern": {"String": " "}, "content": SPACE}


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
        normalizers=flatten(document["normalizer"], "normalizers"),
        pre_tokenizers=flatten(document["pre_tokenizer"], "pretokenizers"),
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
    return flatten(step, stage.replace("_", "") + "s")


def describe(steps: list[Step]) -> str:
    """Return the steps as one line of JSON, for a message."""
    return json.dumps(steps, ensure_ascii=True)[:400]


def flatten(step: Step | None, children: str) -> list[Step]:
    if step is None:
        return []
    if step["type"] != "Sequence":
        return [step]
    return [leaf for child in step[children] for leaf in flatten(child, children)]


def merged_runs(bpe: Bpe, size: int, has_space_prefix: bool) -> dict[int, int]:
    """Find the added runs that merges can make just as well. Returns their lengths by id."""
    if bpe.is_byte_level or has_space_prefix:  # A text that follows a cut gets a space of its own.
        return {}
    by_character: dict[str, dict[int, int]] = defaultdict(dict)
    for i, token in bpe.added.items():
        if i < size and _is_cut_out_run(bpe, token):
            by_character[token.content[0]][i] = len(token.content)
    runs: dict[int, int] = {}
    for character, lengths in by_character.items():
        shortest = character * min(lengths.values())
        has_every_length = {1, *lengths.values()} == set(range(1, max(lengths.values()) + 1))
        # Such a token would let a run merge with its neighbours.
        is_in_others = any(shortest in t and i not in lengths for t, i in bpe.vocabulary.items())
        if has_every_length and not is_in_others:
            runs |= lengths
    return runs


def _is_cut_out_run(bpe: Bpe, token: Any) -> bool:
    if len(set(token.content)) != 1 or token.special or token.lstrip or token.rstrip:
        return False
    if token.content[0] == SPACE:  # Real spaces match it only once the normalizer has marked them.
        return token.normalized and REPLACE in bpe.normalizers
    return token.content.isspace() and token.content[0] != " "
