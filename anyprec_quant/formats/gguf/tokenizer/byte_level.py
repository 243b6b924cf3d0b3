"""Byte-level BPE, which GGUF calls "gpt2": the merges, and the name of a pre-tokenizer.

llama.cpp knows each way of splitting text into words by a name, which is found by its regexes.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gguf import Keys
from tokenizers.decoders import ByteLevel

from anyprec_quant.formats.gguf.contents import Metadata, string, strings

from .bpe import Bpe, Step, describe, report_differing, saved_steps, unsupported

_CONTRACTION = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)"
_LEAD = r"[^\r\n\p{L}\p{N}]?"
_SYMBOLS = r" ?[^\s\p{L}\p{N}]+"
_SPACES = r"\s*[\r\n]+|\s+(?!\S)|\s+"
_UPPER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]"
_LOWER = r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
_WORD = _LEAD + r"\p{L}+"
_LOWER_WORD = f"{_LEAD}{_UPPER}*{_LOWER}+"
_UPPER_WORD = f"{_LEAD}{_UPPER}+{_LOWER}*"
_DIGIT = r"\p{N}"
_THREE_DIGITS = r"\p{N}{1,3}"


def _either(*patterns: str) -> str:
    return "|".join(patterns)


_GPT2 = r"'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+"
_LLAMA3 = _either(_CONTRACTION, _WORD, _THREE_DIGITS, _SYMBOLS + r"[\r\n]*", _SPACES)
_QWEN2 = _either(_CONTRACTION, _WORD, _DIGIT, _SYMBOLS + r"[\r\n]*", _SPACES)
_QWEN35 = _either(
    _CONTRACTION, _LEAD + r"[\p{L}\p{M}]+", _DIGIT, r" ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*", _SPACES
)
_SEED_CODER = _either(_CONTRACTION, _WORD, r"\p{N}{1}", r" ?[^\s\p{L}\p{N}\r\n]+", _SPACES)
_TEKKEN = _either(_LOWER_WORD, _UPPER_WORD, _DIGIT, _SYMBOLS + r"[\r\n/]*", _SPACES)
_GPT4O = _either(
    f"{_LOWER_WORD}{_CONTRACTION}?",
    f"{_UPPER_WORD}{_CONTRACTION}?",
    _THREE_DIGITS,
    _SYMBOLS + r"[\r\n/]*",
    _SPACES,
)
_DEEPSEEK_V3 = (
    _THREE_DIGITS,
    "[\u4e00-\u9fa5\u3040-\u309f\u30a0-\u30ff]+",
    _either(
        r"""[!"#$%&'()*+,\-./:;<=>?@\[\\\]^_`{|}~][A-Za-z]+""",
        r"[^\r\n\p{L}\p{P}\p{S}]?[\p{L}\p{M}]+",
        r" ?[\p{P}\p{S}]+[\r\n]*",
        _SPACES,
    ),
)
_DEEPSEEK_CODER = (
    r"[\r\n]",
    r"\s?\p{L}+",
    r"\s?\p{P}+",
    "[\u4e00-\u9fa5\u0800-\u4e00\uac00-\ud7ff]+",
    _DIGIT,
)
# These match every character, so to keep only their matches is to drop nothing.
_EXHAUSTIVE = (_GPT2, _LLAMA3, _QWEN2, _QWEN35, _SEED_CODER, _TEKKEN, _GPT4O)
# A tekken vocabulary opens with a thousand special tokens, most of them spare.
_LAST_OF_TEKKEN = "<SPECIAL_999>"


class PreTokenizer(NamedTuple):
    """What llama.cpp does for one value of `tokenizer.ggml.pre`."""

    name: str
    patterns: tuple[str, ...]
    """Regular expressions. Each splits the pieces that the one before it left."""
    ignore_merges: bool = False


# Where llama.cpp has several names for one behaviour, this has one that old releases know too.
PRE_TOKENIZERS = (
    PreTokenizer("gpt-2", (_GPT2,)),
    PreTokenizer("smollm", (_DIGIT, _GPT2)),
    PreTokenizer("llama-bpe", (_LLAMA3,), ignore_merges=True),
    PreTokenizer("dbrx", (_LLAMA3,)),
    PreTokenizer("qwen2", (_QWEN2,)),
    PreTokenizer("qwen35", (_QWEN35,)),
    PreTokenizer("seed-coder", (_SEED_CODER,)),
    PreTokenizer("tekken", (_TEKKEN,), ignore_merges=True),
    PreTokenizer("gpt-4o", (_GPT4O,)),
    PreTokenizer("deepseek-v3", _DEEPSEEK_V3),
    PreTokenizer("deepseek-coder", _DEEPSEEK_CODER),
)


def byte_level_metadata(bpe: Bpe, folder: Path) -> Metadata:
    """Return this BPE's GGUF keys."""
    if any(step["type"] != "NFC" for step in bpe.normalizers):
        raise unsupported(f"llama.cpp has no normalizer like {describe(bpe.normalizers)}")
    pre_tokenizer = _find_pre_tokenizer(_with_saved_splitting(bpe, folder))
    if pre_tokenizer.ignore_merges != bpe.ignore_merges:
        cause = f"its {pre_tokenizer.name} pre-tokenizer has the opposite ignore_merges"
        report_differing(_unmerged_words(bpe), len(bpe.vocabulary), cause)
    return {
        Keys.Tokenizer.MODEL: string("gpt2"),
        Keys.Tokenizer.PRE: string(pre_tokenizer.name),
        Keys.Tokenizer.MERGES: strings(bpe.spelled_merges()),
    }


def _find_pre_tokenizer(bpe: Bpe) -> PreTokenizer:
    """Return the pre-tokenizer that splits as `bpe` does, with its `ignore_merges` if possible."""
    if any(step.get("add_prefix_space") for step in bpe.pre_tokenizers):
        raise unsupported("it has add_prefix_space, which llama.cpp lacks for byte-level BPE")
    patterns = _patterns(bpe.pre_tokenizers)
    # Mistral Small 3.1 was trained with tekken's regex, and published with Llama 3's by mistake.
    if patterns == (_LLAMA3,) and bpe.backend.token_to_id(_LAST_OF_TEKKEN) is not None:
        patterns = (_TEKKEN,)
    matches = [known for known in PRE_TOKENIZERS if known.patterns == patterns]
    if not matches:
        steps = describe(bpe.pre_tokenizers)
        raise unsupported(f"no pre-tokenizer of llama.cpp is known to split text as {steps} does")
    return max(matches, key=lambda known: known.ignore_merges == bpe.ignore_merges)


def _with_saved_splitting(bpe: Bpe, folder: Path) -> Bpe:
    """Restore tokenizer.json's pre-tokenizer, if a class such as GPT2Tokenizer replaced it."""
    saved = saved_steps(folder, "pre_tokenizer")
    if _patterns(saved) in (None, _patterns(bpe.pre_tokenizers)):
        return bpe
    return replace(bpe, pre_tokenizers=saved)


def _patterns(steps: list[Step]) -> tuple[str | None, ...] | None:
    # A step after this one would see bytes, where llama.cpp sees text.
    if not steps or steps[-1]["type"] != "ByteLevel":
        return None
    *splits, last = steps
    patterns = tuple(map(_pattern, splits))
    return (*patterns, _GPT2) if last.get("use_regex", True) else patterns


def _pattern(step: Step) -> str | None:
    """Return the regular expression whose matches this step splits off, or None for other steps."""
    if step["type"] == "Digits" and step["individual_digits"]:
        return _DIGIT
    if step["type"] != "Split" or "Regex" not in step["pattern"]:
        return None
    pattern = step["pattern"]["Regex"].replace("\r", r"\r").replace("\n", r"\n")
    if step["behavior"] == "Isolated":
        return pattern
    keeps_matches = step["behavior"] == "Removed" and step["invert"]
    return pattern if keeps_matches and pattern in _EXHAUSTIVE else None


def _unmerged_words(bpe: Bpe) -> list[str]:
    """List the words that are one token with `ignore_merges`, and several without it."""
    words = []
    for token in bpe.unmerged():
        text = ByteLevel().decode([token])
        pieces = [piece for piece, _ in bpe.backend.pre_tokenizer.pre_tokenize_str(text)]
        if pieces == [token] and bpe.vocabulary[token] not in bpe.added:
            words.append(text)
    return words
