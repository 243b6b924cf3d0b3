"""SentencePiece's BPE, which GGUF calls "llama", or "gemma4" in the form that Gemma 4 has.

"llama" has a score for each token, and no merges. llama.cpp joins the two neighbours that spell the
token with the highest score. Until a merge crosses its ends, a stretch of text merges as it would
alone. So only one merge ever makes a given token, and scores in the order of those merges give the
same tokens as the list does. "gemma4" has the list itself, and Ollama runs Gemma 4 with no other.
"""

from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from typing import Any

from gguf import Keys

from anyprec_quant.formats.gguf.contents import Metadata, boolean, float32s, string, strings

from .bpe import (
    PREPEND,
    REPLACE,
    SPACE,
    Bpe,
    describe,
    listed,
    report_differing,
    saved_steps,
    unsupported,
)

BYTE_TOKENS = tuple(f"<0x{byte:02X}>" for byte in range(256))


def sentencepiece_metadata(bpe: Bpe, size: int, folder: Path, chat: list[int] | None) -> Metadata:
    """Return this BPE's GGUF keys. `chat` is a prompt's tokens, if texts go through a template."""
    _check_model(bpe)
    space_prefix = _adds_space_prefix(bpe, folder, bool(chat and chat[0] in bpe.added))
    cause = "it joins any two tokens that spell a third, and here no merge does"
    report_differing(_pairs_without_merge(bpe), len(bpe.vocabulary), cause)
    return {
        Keys.Tokenizer.MODEL: string("llama"),
        Keys.Tokenizer.PRE: string("default"),
        Keys.Tokenizer.SCORES: float32s(_scores(bpe, size, merged_runs(bpe, size, space_prefix))),
        Keys.Tokenizer.ADD_PREFIX: boolean(space_prefix),
    }


def gemma4_metadata(bpe: Bpe, folder: Path) -> Metadata:
    """Return this BPE's GGUF keys, as Gemma 4's."""
    _check_model(bpe)
    if _adds_space_prefix(bpe, folder, opens_with_added=False):
        raise unsupported("it puts a space before a text, which llama.cpp cannot for Gemma 4")
    made = [left + right for left, right in bpe.merges]
    crossing = sorted({token for token in made if "\n" in token and token.strip("\n")})
    report_differing(crossing, len(bpe.vocabulary), "it splits Gemma 4's text at newlines")
    return {
        Keys.Tokenizer.MODEL: string("gemma4"),
        Keys.Tokenizer.MERGES: strings(bpe.spelled_merges()),
        Keys.Tokenizer.ADD_PREFIX: boolean(False),
    }


def merged_runs(bpe: Bpe, size: int, has_space_prefix: bool) -> dict[int, int]:
    """Find the added runs of whitespace that merges can make as well. Returns their lengths by id.

    Gemma 3 has 31 runs of newlines as added tokens. transformers and llama.cpp cut the longest out
    of a text first. Ollama's own engine cuts them in the order of their ids, so one newline leaves
    none for two. As ordinary tokens whose scores rise with their length, they are right in both.
    """
    if has_space_prefix:  # A text that follows a cut gets a space of its own.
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


def _check_model(bpe: Bpe) -> None:
    """Refuse what llama.cpp lacks. It crashes without a byte's token, but Gemma's tab will do."""
    if bpe.ignore_merges:
        raise unsupported("it has ignore_merges, which llama.cpp lacks for SentencePiece")
    if not bpe.byte_fallback:
        raise unsupported("its BPE is not byte-level, and has no byte fallback")
    missing = [
        token
        for byte, token in enumerate(BYTE_TOKENS)
        if token not in bpe.vocabulary and not (byte < 128 and chr(byte) in bpe.vocabulary)
    ]
    if missing:
        raise unsupported(f"its byte fallback lacks {listed(missing)}")


def _adds_space_prefix(bpe: Bpe, folder: Path, opens_with_added: bool) -> bool:
    """Tell whether a text gets a space before it. Refuse any step but that and marking spaces."""
    if bpe.normalizers not in ([], [REPLACE], [PREPEND, REPLACE], [REPLACE, PREPEND]):
        raise unsupported(f"llama.cpp has no normalizer like {describe(bpe.normalizers)}")
    steps = bpe.pre_tokenizers
    if bpe.normalizers:  # They leave no space to split at.
        steps = [step for step in steps if step.get("pattern") != {"String": " "} or step["invert"]]
        if not steps:
            return PREPEND in bpe.normalizers
    if [(step["type"], step.get("replacement")) for step in steps] != [("Metaspace", SPACE)]:
        raise unsupported(f"llama.cpp's SentencePiece cannot split text as {describe(steps)} does")
    metaspace = steps[0]
    if metaspace["split"] and (crossing := [t for t in bpe.vocabulary if SPACE in t[1:]]):
        raise unsupported(f"it splits at spaces, where llama.cpp would make {listed(crossing)}")
    if PREPEND in bpe.normalizers:
        return True
    # llama.cpp puts a space after every added token too. With "first" there is none, so a prompt
    # that opens with such a token gets no space anywhere.
    if metaspace["prepend_scheme"] == "first" and opens_with_added:
        return PREPEND in saved_steps(folder, "normalizer")
    return metaspace["prepend_scheme"] != "never"


def _pairs_without_merge(bpe: Bpe) -> list[str]:
    """List the tokens that llama.cpp would make by joining two that no merge joins."""
    cut_out = {token.content for token in bpe.added.values() if token.content.strip(SPACE)}
    return [token for token, count in bpe.unmerged().items() if count == 2 and token not in cut_out]


def _scores(bpe: Bpe, size: int, runs: dict[int, int]) -> list[float]:
    scores = [-float(len(bpe.merges))] * size
    for token, rank in _token_ranks(bpe.merges).items():
        scores[bpe.vocabulary[token]] = -float(rank)
    for i, length in runs.items():  # Before any merge, and the longer the sooner.
        scores[i] = float(length)
    return scores


def _token_ranks(merges: list[list[str]]) -> dict[str, int]:
    """Return a rank for each token, in the order of the merges that make them."""
    ranks: dict[str, int] = {}
    scattered = set()
    for rank, (left, right) in enumerate(merges):
        token = left + right
        if ranks.get(token, rank - 1) != rank - 1:
            scattered.add(token)
        ranks[token] = rank
    # A token's merges mostly stand together, and any will do. Those of runs of spaces do not.
    if scattered:
        pair_ranks = {(left, right): rank for rank, (left, right) in enumerate(merges)}
        ranks |= {token: _last_rank(token, pair_ranks) for token in scattered}
    return ranks


def _last_rank(token: str, pair_ranks: dict[tuple[str, str], int]) -> int:
    """Return the rank of the merge that completes `token`, or one past the last if none does."""
    never = len(pair_ranks)
    symbols = list(token)
    rank = never
    while len(symbols) > 1:
        ranks = [pair_ranks.get(pair, never) for pair in pairwise(symbols)]
        rank = min(ranks)
        if rank == never:
            break
        at = ranks.index(rank)
        symbols[at : at + 2] = [symbols[at] + symbols[at + 1]]
    return rank
