"""Turn a text, the user's or the built-in one, into windows of token ids.

No more of it is read than is needed. Chats go through the model's chat template, as in a server.
"""

import contextlib
import itertools
import json
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import torch

from anyprec_quant.calibration.text.records import REASONING
from anyprec_quant.errors import AnyprecError, check_integer, first_line
from anyprec_quant.source.kinds import Kind
from anyprec_quant.source.model.pretrained import (
    MARK,
    WITHOUT_MODEL,
    context_length,
    load_config,
    load_tokenizer,
)

from .text import (
    MOST_SKIPPED_IN_A_ROW,
    Chat,
    Omissions,
    Sample,
    Text,
    TextInput,
    find_text,
    read_samples,
)

DEFAULT_SEQ_LEN = 512
_SPOKEN_TOKENS = 64  # About 17 seconds, and a speech model hears up to 30 at once.
_FEW_TOKENS = 256
# How far from a document's ends its own special tokens are looked for, past blank space.
_EDGE_TOKENS = 8
# Text tokenized twice at each seam of a long document, to carry the tokenizer's context over it.
_OVERLAP_CHARACTERS = 4096
_LEAST_HELD_TOKENS = 16
# Past this many characters, text is taken to be in a script that has no spaces.
_LONGEST_WORD = 1 << 19
# Of the built-in text for backward passes, the start has some of every kind.
LEAST_TOKENS = 1280
MOST_TOKENS = 4096


def builtin_text(brief: bool = False) -> str:
    name = "brief.txt" if brief else "calibration.txt"
    return (resources.files(__package__) / name).read_text(encoding="utf-8")


def text_windows(
    folder: Path,
    text: TextInput | Text | None,
    *,
    seq_len: int | None = None,
    samples: int | None = None,
    trust_remote_code: bool = False,
    restart: bool = False,
    context: int | None = None,
    default_seq_len: int = DEFAULT_SEQ_LEN,
    brief: bool = False,
    kind: Kind = Kind.CAUSAL,
) -> Generator[torch.Tensor, None, None]:
    """Yield consecutive windows of token ids, int64 [2 to seq_len], of `text` or the built-in.

    Each document or chat is tokenized as a whole would be and then cut up, so no window spans
    two, and none is padded. A last window of one token predicts nothing and is dropped.

    `samples` is the most windows to give. With `restart`, every window of a document opens with
    the tokenizer's start token, without which some models produce nonsense. `context` replaces
    the config's limit on a window's length. With `brief`, the built-in text is the shorter one.
    For any `kind` but a causal model, each window is a whole input, so it has the end token too.
    """
    if seq_len is not None:
        seq_len = check_integer("seq_len", seq_len, 2)
    if samples is not None:
        samples = check_integer("samples", samples, 1)
    found = None if text is None else find_text(text)
    config = load_config(folder, trust_remote_code)
    tokenizer = load_tokenizer(folder, config, trust_remote_code)
    context = context or context_length(config)
    if kind is Kind.SPEECH_TO_TEXT:
        context = min(context or _SPOKEN_TOKENS, _SPOKEN_TOKENS)
    length = _fit_context(seq_len, default_seq_len, context)
    vocabulary = getattr(config.get_text_config(), "vocab_size", None)

    def generate() -> Generator[torch.Tensor, None, None]:
        tokens = 0
        count = 0
        omissions = Omissions(found.told if found else None)
        # A reader that stops early is still told what was left out of its part.
        with (
            contextlib.suppress(GeneratorExit),
            contextlib.closing(_open_samples(found, omissions, brief)) as documents,
        ):
            windows = _cut_samples(documents, tokenizer, length, restart, kind, omissions)
            for window in itertools.islice(windows, samples):
                if vocabulary and max(window) >= vocabulary:
                    raise AnyprecError(
                        f"The tokenizer gives token {max(window)} but the model has only "
                        f"{vocabulary}.",
                        "Put the model's own tokenizer in its folder",
                        WITHOUT_MODEL,
                    )
                tokens += len(window)
                count += 1
                yield torch.tensor(window)
            if found and 0 < tokens < min(_FEW_TOKENS, (samples or _FEW_TOKENS) * length):
                hint = "Give a longer text" + (", or raise --samples" if count == samples else "")
                omissions.tell(
                    "few", f"{found} gives only {tokens} tokens, too few to trust. {hint}."
                )
        omissions.warn()
        if not tokens:
            raise AnyprecError(f"{found} holds no text of two tokens or more. Give a longer text.")

    return generate()


def join_windows(windows: Iterable[torch.Tensor], most_tokens: int) -> list[torch.Tensor]:
    """Join neighbouring windows, as long as the result has at most `most_tokens`."""
    joined: list[torch.Tensor] = []
    for window in windows:
        fits = joined and len(joined[-1]) + len(window) <= most_tokens
        joined.append(torch.cat([joined.pop(), window]) if fits else window)
    return joined


def builtin_samples(folder: Path, trust_remote_code: bool) -> list[dict[str, Any]]:
    """Return the built-in text's records. The first two alone have some of every kind of text."""
    config = load_config(folder, trust_remote_code)
    tokenizer = load_tokenizer(folder, config, trust_remote_code)
    first, *others = (_fit(record, tokenizer) for record in _records())
    return [first, {"text": builtin_text()}, *others]


def _fit_context(seq_len: int | None, default: int, context: int | None) -> int:
    if context is None:
        return seq_len or default
    if seq_len is not None and seq_len > context:
        warnings.warn(
            f"Windows of {seq_len} tokens are longer than the model's context. Using {context}.",
            stacklevel=3,
        )
    return min(seq_len or default, context)


def _open_samples(
    text: Text | None, omissions: Omissions, brief: bool
) -> Generator[Sample, None, None]:
    if text is None:
        yield iter([builtin_text(brief)])
    else:
        yield from read_samples(text, omissions)


def _cut_samples(
    samples: Iterable[Sample],
    tokenizer: Any,
    length: int,
    restart: bool,
    kind: Kind,
    omissions: Omissions,
) -> Iterator[list[int]]:
    def encode(text: str, special: bool = False) -> list[int]:
        return tokenizer.encode(text, add_special_tokens=special, verbose=False)

    bare = encode("a")
    framed = encode("a", special=True)
    at = next((i for i in range(len(framed)) if framed[i : i + len(bare)] == bare), 0)
    opening = framed[:at]
    closing = framed[at + len(bare) :]
    repeated = opening if restart and len(opening) < length else []
    ending = closing if kind is not Kind.CAUSAL and len(opening + closing) < length else []
    useless = 0
    for number, sample in enumerate(samples, 1):
        if isinstance(sample, Chat):
            text, is_framed = _render_chat(sample, tokenizer, omissions)
            body = iter(encode(text))
        else:
            body = _encode_pieces(sample, encode)
            is_framed = False
        tokens = body if is_framed else _frame(body, opening, closing, tokenizer)
        start: list[int] = []
        useless += 1
        while fresh := list(itertools.islice(tokens, length - len(start + ending))):
            if start and fresh[: len(start)] == start:  # The text's own start token fell here.
                fresh = fresh[len(start) :] + list(itertools.islice(tokens, len(start)))
            if len(start) + len(fresh) > 1 and fresh != ending:
                useless = 0
                yield start + fresh + ([] if fresh[-len(ending) :] == ending else ending)
            start = repeated
        if useless:
            omissions.add("Skipped {} of less than two tokens", f"sample {number}")
        if useless >= MOST_SKIPPED_IN_A_ROW:
            raise AnyprecError(f"{useless:,} samples in a row have under two tokens. Join them.")


def _frame(
    body: Iterator[int], opening: list[int], closing: list[int], tokenizer: Any
) -> Iterator[int]:
    """Yield a document's tokens between the tokenizer's special ones, unless it has those."""

    def lacks(special: list[int], edge: Iterable[int]) -> bool:
        words = (token for token in edge if token in special or tokenizer.decode([token]).strip())
        return list(itertools.islice(words, len(special))) != special

    head = list(itertools.islice(body, _EDGE_TOKENS))
    if not head:
        return
    if lacks(opening, head):
        yield from opening
    tail: deque[int] = deque(maxlen=_EDGE_TOKENS)
    for token in itertools.chain(head, body):
        tail.append(token)
        yield token
    if lacks(closing[::-1], reversed(tail)):
        yield from closing


def _encode_pieces(pieces: Iterator[str], encode: Callable[[str], list[int]]) -> Iterator[int]:
    """Yield the tokens of the joined pieces, without ever joining them all.

    A cut changes the tokens near it. So the end of the text in hand is tokenized again alone, and
    where the two agree, far from both cuts, the next round takes over.
    """
    buffer = ""
    given = 0
    enough = 4 * _OVERLAP_CHARACTERS
    for piece in pieces:
        buffer += piece
        if len(buffer) < enough:
            continue
        overlap = buffer[-_OVERLAP_CHARACTERS:]
        tokens = encode(buffer)
        tail = encode(overlap)
        held = len(tail) // 2
        checked = held + held // 2
        # A cut changes the whole of its word, so both words must end well short of the seam.
        words = overlap.split()
        in_long_word = not words or max(len(words[0]), len(words[-1])) > _OVERLAP_CHARACTERS // 8
        if (
            (in_long_word and len(buffer) < _LONGEST_WORD)
            or held < _LEAST_HELD_TOKENS
            or tokens[-checked:] != tail[-checked:]
        ):
            enough = 2 * len(buffer)
            continue
        yield from tokens[given:-held]
        buffer = overlap
        given = len(tail) - held
        enough = 4 * _OVERLAP_CHARACTERS
    yield from encode(buffer)[given:]


def _records() -> Iterator[dict[str, Any]]:
    lines = (resources.files(__package__) / "varied.jsonl").read_text(encoding="utf-8")
    return map(json.loads, lines.splitlines())


def _fit(record: dict[str, Any], tokenizer: Any) -> dict[str, Any]:
    """Return the record, with a chat turned into plain text if no template accepts it."""
    if "text" in record:
        return record
    try:
        tokenizer.apply_chat_template(record["messages"], tokenize=False)
    except Exception:  # a template can raise anything
        turns = (f"{turn['role'].title()}: {turn['content']}" for turn in record["messages"])
        return {"text": "\n".join(turns)}
    return record


def _render_chat(chat: Chat, tokenizer: Any, omissions: Omissions) -> tuple[str, bool]:
    """Return the chat as text, and whether the template wrote it, with its special tokens."""
    contents = [message["content"] for message in chat.messages]
    if chat.paired and _opens_with_special_token(contents[0].lstrip(), tokenizer):
        return "".join(contents), False  # This prompt is already formatted.
    if not tokenizer.chat_template:
        if not chat.paired:
            raise AnyprecError(
                f"{chat.where} is a chat, but this tokenizer has no chat template. Write each "
                'chat out as a "text" field, or put a chat_template.jinja in the model\'s folder.'
            )
        omissions.add("The tokenizer has no chat template, so {} became plain text", chat.where)
        return _join_plainly(contents), False
    failure = None
    # Most templates take a call's arguments as an object, and some only as a string.
    for messages in (chat.messages, _with_string_arguments(chat.messages)):
        try:
            text = tokenizer.apply_chat_template(messages, tools=chat.tools, tokenize=False)
        except Exception as error:  # a template can raise anything
            failure = failure or error
            continue
        for lost in _lost(messages, chat.tools, tokenizer):
            omissions.add(f"The model's chat template leaves out {lost} of {{}}", chat.where)
        return text, True
    raise AnyprecError(
        f"{chat.where}: the model's chat template rejects a chat "
        f'({first_line(failure or Exception())}). Correct it, or write it out as a "text" field.'
    ) from failure


def _opens_with_special_token(text: str, tokenizer: Any) -> bool:
    if text[:1].isalnum():  # Listing the added tokens is slow where there are thousands.
        return False
    added = (token.content for token in tokenizer.added_tokens_decoder.values() if token.special)
    return text.startswith(tuple(filter(str.strip, (*tokenizer.all_special_tokens, *added))))


def _join_plainly(contents: list[str]) -> str:
    """Join the turns with newlines, except where one already has whitespace at the seam."""
    text = contents[0]
    for content in contents[1:]:
        text += content if text[-1:].isspace() or content[:1].isspace() else f"\n{content}"
    return text


def _with_calls(message: dict[str, Any], key: str, change: Callable[[Any], str]) -> dict[str, Any]:
    calls = [
        call | {"function": call["function"] | {key: change(call["function"][key])}}
        for call in message.get("tool_calls", ())
    ]
    return message | ({"tool_calls": calls} if calls else {})


def _with_string_arguments(messages: list[dict[str, Any]]) -> list[dict[str, Any]]:
    def dump(arguments: Any) -> str:
        return json.dumps(arguments, ensure_ascii=False, default=str)

    return [_with_calls(message, "arguments", dump) for message in messages]


def _lost(messages: list[dict[str, Any]], tools: list[Any] | None, tokenizer: Any) -> list[str]:
    """List what the template omits. It may trim or escape words, so markers stand in for them."""
    markers: dict[str, str] = {}

    def marker(what: str) -> str:
        markers[name := f"{MARK}{len(markers)}x"] = what
        return name

    probe = []
    for message in messages:
        names = {"content": f"a {message['role']} turn"} | dict.fromkeys(REASONING, "reasoning")
        words = {key: marker(what) for key, what in names.items() if message.get(key)}
        probe.append(_with_calls(message | words, "name", lambda _: marker("a tool call")))
    if tools:
        tool = next((t for t in tools if isinstance(t.get("function"), dict)), None)
        tools = (
            [tool | {"function": tool["function"] | {"name": marker("the tools")}}]
            if tool
            else tools
        )
    try:
        text = tokenizer.apply_chat_template(probe, tools=tools, tokenize=False)
    except Exception:  # The template parses the content, so markers cannot be used.
        return []
    return list(dict.fromkeys(what for name, what in markers.items() if name not in text))
