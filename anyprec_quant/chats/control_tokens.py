"""Control tokens, which give a chat its structure, kept apart from text that only spells them.

In an answer, they are kept apart by *symbolic text*. There each control token is a *symbol*: a pair
of surrogates that holds its number. No real text has surrogates, so `<|end|>` written letter by
letter is never taken for the token.

In a prompt, `Escaper` keeps whatever a template is given from becoming a control token.
transformers' `sanitize_control_tokens` does not suit: it passes over the keys of objects and tokens
that a template joins from parts, and it hides an earlier answer's own delimiters from the template.
"""

import re
import secrets
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import groupby, pairwise
from os.path import commonprefix
from typing import Any

from anyprec_quant.errors import AnyprecError

TOKEN = "[\ud800-\udbff][\udc00-\udfff]"
_TOKEN = re.compile(f"({TOKEN})")
_PIECE_CHARACTERS = 16_384
_MAX_TOKENS_PER_CUT = 16  # The most that cutting a text in two can add.


class PromptTooLong(AnyprecError):
    """The error for a prompt whose start is already too long, so its full length is not known."""


class ControlTokens:
    """A model's control tokens: the special ones, and other added tokens that `source` contains."""

    def __init__(self, tokenizer: Any, source: str) -> None:
        added = {
            number: token
            for number, token in tokenizer.added_tokens_decoder.items()
            if token.content.strip() and (token.special or token.content in source)
        }
        self.texts: dict[int, str] = {number: token.content for number, token in added.items()}
        self.numbers = {text: number for number, text in self.texts.items()}
        self.pattern = re.compile(any_of(self.numbers))
        self._shown = {
            number: token.content for number, token in added.items() if not token.special
        }

    def symbolize(self, text: str) -> str:
        """Return symbolic text, in which every spelling of a control token is its symbol."""
        return self.pattern.sub(lambda found: symbol_of(self.numbers[found[0]]), text)

    def spell(self, symbolic: str) -> str:
        """Return ordinary text, with each control token spelled out. It undoes `symbolize`."""
        return _TOKEN.sub(lambda found: self.texts[_number(found[0])], symbolic)

    def visible(self, symbolic: str) -> str:
        """Return the text for a reader: special tokens are dropped, and the others spelled out."""
        return _TOKEN.sub(lambda found: self._shown.get(_number(found[0]), ""), symbolic)


def symbol_of(token: int) -> str:
    """Return the pair of surrogates that stands for a token in symbolic text."""
    return chr(0xD800 + (token >> 10)) + chr(0xDC00 + (token & 1023))


def split_symbolic(symbolic: str) -> list[str | int]:
    """Split symbolic text into runs of ordinary text and the numbers of control tokens."""
    parts = enumerate(_TOKEN.split(symbolic))
    return [_number(part) if index % 2 else part for index, part in parts if part]


def tokens_in(symbolic: str) -> list[int]:
    """Return the numbers of the control tokens in symbolic text."""
    return [_number(symbol) for symbol in _TOKEN.findall(symbolic)]


def any_of(texts: Iterable[str]) -> str:
    """Return a regex for the longest of `texts`, built as a trie: a model may have thousands."""
    ordered = sorted(set(texts))
    if not ordered:
        return "(?!)"
    if len(ordered) == 1:
        return re.escape(ordered[0])
    shared = commonprefix(ordered)  # noqa: RUF071 - These are not paths.
    rests = [text[len(shared) :] for text in ordered]
    branches = [any_of(group) for _, group in groupby(filter(None, rests), lambda rest: rest[0])]
    return f"{re.escape(shared)}(?:{'|'.join(branches)}){'?' if '' in rests else ''}"


def _number(symbol: str) -> int:
    return (ord(symbol[0]) - 0xD800) << 10 | (ord(symbol[1]) - 0xDC00)


def check_texts(texts: Iterable[object]) -> None:
    """Refuse what a tokenizer would fail on, such as a command line that was not UTF-8."""
    for text in texts:
        if not isinstance(text, str):
            raise AnyprecError(f"The prompt is not text but a {type(text).__name__}. Give a str.")
        try:
            text.encode()
        except UnicodeEncodeError as error:
            raise AnyprecError(
                f"The prompt is not UTF-8 text, at character {error.start + 1:,}. Give it as UTF-8."
            ) from None


def check_length(tokenizer: Any, text: str, limit: int | None) -> None:
    """Refuse a text that is far past `limit` tokens, without the time and memory to encode it."""
    if limit is None or len(text) <= max(4 * limit, _PIECE_CHARACTERS):
        return
    count = 0
    for start in range(0, len(text), _PIECE_CHARACTERS):
        count += len(encode_bare(tokenizer, text[start : start + _PIECE_CHARACTERS]))
        count -= _MAX_TOKENS_PER_CUT
        if count > limit:
            raise PromptTooLong(f"The prompt has more than {limit:,} tokens. Shorten it.")


def encode_bare(tokenizer: Any, text: str) -> list[int]:
    """Encode a text, adding no special tokens. It changes no settings, so it is thread-safe."""
    return tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]


class Fragments:
    """A finder of the parts of control tokens that a neighbouring text could complete."""

    def __init__(self, controls: ControlTokens) -> None:
        self.controls = controls
        texts = list(controls.numbers)
        self._starts = {text[:cut] for text in texts for cut in range(1, len(text))}
        self._ends = {text[cut:] for text in texts for cut in range(1, len(text))}
        self._longest = max(map(len, texts), default=0)
        self._joined = "\ud800".join(texts)  # No text has a surrogate, so none spans two tokens.

    def at_edges(self, text: str) -> tuple[int, int]:
        """Return how many of a text's first and last characters could belong to a control token."""
        # Templates compare plain words, and make tokens of roles.
        if not re.search(r"[^\w\s]", text):
            return 0, 0
        if len(text) < self._longest and text in self._joined:
            return len(text), 0
        sizes = range(min(self._longest, len(text)), 0, -1)
        first = next((size for size in sizes if text[:size] in self._ends), 0)
        last = next((size for size in sizes if text[-size:] in self._starts), 0)
        return first, min(last, len(text) - first)


class Escaper:
    """The escaping state of one prompt, which swaps control tokens' spellings for placeholders.

    Placeholders are letters and digits, which no filter of a template changes.
    """

    def __init__(self, fragments: Fragments) -> None:
        self._fragments = fragments
        self._controls = fragments.controls
        self._key = f"{secrets.randbits(64):020}"
        self._hidden: dict[str, int] = {}

    def escape(self, value: Any) -> Any:
        """Escape every string in a JSON value, keys included."""
        if isinstance(value, str):
            return self._escape_text(value)
        if isinstance(value, Mapping):
            return {self.escape(key): self.escape(inner) for key, inner in value.items()}
        if isinstance(value, list | tuple):
            return [self.escape(inner) for inner in value]
        return value

    def escape_around(self, kept: re.Pattern[str], text: str) -> str:
        """Escape a text, except what the one group of `kept` matches."""
        check_texts([text])
        parts = enumerate(kept.split(text))
        return "".join(part if index % 2 else self._escape_text(part) for index, part in parts)

    def encode(self, tokenizer: Any, rendered: str, limit: int | None) -> list[int]:
        """Encode a template's output, with the escaped spellings restored as ordinary text."""
        text, own = self._restore(rendered)
        check_length(tokenizer, text, limit)
        # Cut each escaped spelling in two, so that the tokenizer cannot read it as the token.
        spelled = self._controls.pattern.finditer(text)
        cuts = [found.start() + 1 for found in spelled if found.start() not in own]
        first, *others = (text[start:stop] for start, stop in pairwise([0, *cuts, len(text)]))
        tokens = encode_bare(tokenizer, first)
        for piece in others:
            tokens += _encode_inner(tokenizer, piece)
        found = Counter(token for token in tokens if token in self._controls.texts)
        for token in found - Counter(own.values()):
            if token != tokenizer.unk_token_id:
                raise AnyprecError(
                    f"The tokenizer reads part of a message as {self._controls.texts[token]}, "
                    "which only the chat template may write. Remove that text."
                )
        return tokens

    def _escape_text(self, text: str) -> str:
        check_texts([text])
        text = self._controls.pattern.sub(lambda found: self._hide(found[0]), text)
        core = text.strip()  # A template may strip it too.
        first, last = self._fragments.at_edges(core)
        if not (first or last):
            return text
        end = len(core) - last
        hidden = self._hide(core[:first]) + core[first:end] + self._hide(core[end:])
        return text.replace(core, hidden, 1)

    def _hide(self, text: str) -> str:
        return text and f"x{self._key}{self._hidden.setdefault(text, len(self._hidden))}x"

    def _restore(self, rendered: str) -> tuple[str, dict[int, int]]:
        """Return the unescaped text, and the template's own control tokens by their offsets."""
        hidden = list(self._hidden)
        pieces = []
        own = {}
        length = 0
        for index, part in enumerate(re.split(rf"(?i)x{self._key}(\d+)x", rendered)):
            if index % 2:
                part = hidden[int(part)]
            else:
                for found in self._controls.pattern.finditer(part):
                    own[length + found.start()] = self._controls.numbers[found[0]]
            pieces.append(part)
            length += len(part)
        return "".join(pieces), own


def _encode_inner(tokenizer: Any, text: str) -> list[int]:
    """Encode a piece of a text, without the space that SentencePiece puts at a text's start."""
    newline = encode_bare(tokenizer, "\n")
    tokens = encode_bare(tokenizer, f"\n{text}")
    if tokens[: len(newline)] == newline:
        return tokens[len(newline) :]
    return encode_bare(tokenizer, text)
