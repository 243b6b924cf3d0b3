"""GGUF's list of tokens: a text and a type for each row of the embeddings.

GGUF has no key for an added token that strips the whitespace beside it. llama.cpp does that for one
tokenizer, Phi-3's, if `general.name` says so. There it matters, since the chat template puts a
newline after each such token.
"""

import re
from collections.abc import Collection
from typing import Any

from gguf import Keys, TokenType

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.gguf.contents import Metadata, int32s, string, strings
from anyprec_quant.progress import notify

from .bpe import IF_IT_MATTERS, PREPEND, REPLACE, SPACE, Bpe, listed, unsupported
from .sentencepiece import BYTE_TOKENS

# llama.cpp prints no control token, and programs look for these in an answer's text.
_VISIBLE = (
    *("<think>", "</think>", "[THINK]", "[/THINK]", "<tool_call>", "</tool_call>"),
    *("<|channel>", "<channel|>", "<|tool_call>", "<tool_call|>", "<tool_response|>", '<|"|>'),
)
# llama.cpp makes these control tokens in any case, and warns at every load if we did not.
_INFILL = (
    "<|fim_prefix|>",
    "<|fim_middle|>",
    "<|fim_suffix|>",
    "<|fim_pad|>",
    "<|repo_name|>",
    "<|file_sep|>",
)
_PHI3_NAME = re.compile("(phi)-?(3)", re.IGNORECASE)
# With that name, every added token but these takes the whitespace after it.
_PHI3_EXEMPT = {"<unk>", "<s>", "<|endoftext|>"}
# And llama.cpp fails to load a file that lacks one of these.
_PHI3_NEEDED = _PHI3_EXEMPT | {"</s>"}


def check_size(bpe: Bpe, size: int) -> None:
    """Refuse a token past the embeddings, unless it is an added one, like Gemma 3's image token."""
    highest = max((i for i in bpe.vocabulary.values() if i not in bpe.added), default=0)
    if highest >= size:
        raise AnyprecError(
            f"The tokenizer gives token {highest} but the model has only {size}. "
            "Put the model's own tokenizer in its folder."
        )


def vocabulary_metadata(
    bpe: Bpe, size: int, ends: Collection[int], unknown: int | None, runs: Collection[int]
) -> Metadata:
    """Return the tokens' texts and types. `runs` are the added tokens that merges are to make."""
    texts = {i: text for text, i in bpe.vocabulary.items()}
    types = dict.fromkeys(texts, TokenType.NORMAL)
    for i, token in bpe.added.items():
        if i in runs:
            texts[i], types[i] = token.content, TokenType.NORMAL
        else:
            texts[i] = _added_text(bpe, token)
            types[i] = TokenType.CONTROL if i in ends else _added_type(bpe, token)
    if not bpe.is_byte_level:
        types |= {bpe.vocabulary[t]: TokenType.BYTE for t in BYTE_TOKENS if t in bpe.vocabulary}
        if unknown in bpe.added and unknown not in ends:
            types[unknown] = TokenType.UNKNOWN
    tokens = [texts.get(i, f"[PAD{i}]") for i in range(size)]
    _check_distinct(tokens)
    return {
        Keys.Tokenizer.LIST: strings(tokens),
        Keys.Tokenizer.TOKEN_TYPE: int32s(
            [int(types.get(i, TokenType.UNUSED)) for i in range(size)]
        ),
    }


def _added_text(bpe: Bpe, token: Any) -> str:
    """Return an added token's text, which llama.cpp matches and prints with spaces unmarked."""
    if token.normalized and not token.special and REPLACE in bpe.normalizers:
        return token.content.replace(SPACE, " ")
    return token.content


def _added_type(bpe: Bpe, token: Any) -> TokenType:
    if token.content in _INFILL or (token.special and token.content not in _VISIBLE):
        return TokenType.CONTROL
    # Gemma's runs of spaces. Real spaces reach them by merges, and they must print as spaces.
    if not bpe.is_byte_level and not _added_text(bpe, token).strip(SPACE):
        return TokenType.NORMAL
    return TokenType.USER_DEFINED


def _check_distinct(tokens: list[str]) -> None:
    """Refuse two tokens with one text, on which llama.cpp aborts. It reads only up to a NUL."""
    seen = set()
    for token in tokens:
        text = token.partition("\0")[0]
        if text in seen:
            raise unsupported(f"llama.cpp would read two of its tokens as {text!r}")
        seen.add(text)


def stripping_metadata(bpe: Bpe, size: int) -> Metadata:
    """Return `general.name` if Phi-3's rule fits best, and report the tokens that still differ."""
    added = [token for i, token in sorted(bpe.added.items()) if i < size]
    wrong = {token.content for token in added if token.rstrip}
    wrong_as_phi3 = {t.content for t in added if t.rstrip == (t.content in _PHI3_EXEMPT)}
    can_be_phi3 = all(bpe.backend.token_to_id(text) in range(size) for text in _PHI3_NEEDED)
    is_phi3 = can_be_phi3 and len(wrong_as_phi3) < len(wrong)
    if is_phi3:
        wrong = wrong_as_phi3
    wrong |= {token.content for token in added if token.lstrip or token.single_word}
    if PREPEND in bpe.normalizers:  # It makes a space part of each normalized token.
        wrong |= {token.content for token in added if token.normalized}
    if wrong:
        notify(
            f"llama.cpp may tokenize the text beside {listed(sorted(wrong))} differently: GGUF "
            "cannot say an added token's lstrip, rstrip, single_word or normalized. "
            f"{IF_IT_MATTERS}"
        )
    return {Keys.General.NAME: string("Phi-3")} if is_phi3 else {}


def model_name(name: str, tokenizer: Metadata) -> str:
    """Adjust `name` so that llama.cpp applies Phi-3's rule exactly when `tokenizer` asks for it."""
    if Keys.General.NAME not in tokenizer:
        return _PHI3_NAME.sub(r"\1 \2", name)
    return name if _PHI3_NAME.search(name) else f"{name} (Phi-3 tokenizer)"
