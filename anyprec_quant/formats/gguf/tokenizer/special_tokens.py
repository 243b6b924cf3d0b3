"""The tokens that start, surround and end a text, and the chat templates that place them."""

import json
import re
from contextlib import suppress
from typing import Any, NamedTuple

from gguf import Keys

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import read_json
from anyprec_quant.formats.gguf.contents import Metadata, boolean, int32s, string, strings, uint32
from anyprec_quant.progress import notify
from anyprec_quant.source.model.pretrained import MARK, STRINGS_TO_PARTS
from anyprec_quant.source.source import Source

from .bpe import Bpe, listed, unsupported

_DEFAULT = "default"
_UNDEFINED = "no_such_token"
# Ollama's own engine reads this list. llama.cpp does not, and has keys of one token each.
EOS_IDS = "tokenizer.ggml.eos_token_ids"
_SPARE_KEYS = (Keys.Tokenizer.EOT_ID, Keys.Tokenizer.EOM_ID)
# llama.cpp stops at these too. A model that fills in code needs the last two for that.
_INFILL_KEYS = (Keys.Tokenizer.FIM_PAD_ID, Keys.Tokenizer.FIM_REP_ID, Keys.Tokenizer.FIM_SEP_ID)
# llama.cpp stops at these with no key.
_KNOWN_ENDS = (
    "<|endoftext|>",
    "<|end_of_text|>",
    "<|eot_id|>",
    "<|eom_id|>",
    "<|im_end|>",
    "<|end|>",
    "<end_of_turn>",
)
# In gpt-oss's format, harmony, these end an answer. Its thoughts end with _HARMONY_PAUSE.
_HARMONY_ENDS = ("<|return|>", "<|call|>")
_HARMONY_PAUSE = "<|end|>"


class EndTokens(NamedTuple):
    ids: list[int]
    """The first is the one that the tokenizer puts after a text, or else its `eos_token`."""
    end_of_turn: int | None


class Surrounding(NamedTuple):
    """The tokens that llama.cpp is to put around every text. Each list has at most one."""

    before: list[int]
    after: list[int]


def find_surrounding(tokenizer: Any, chat: list[int] | None) -> Surrounding:
    """Find what the tokenizer really adds. Its `add_bos_token` often says otherwise.

    `chat` is the tokens of a prompt, if the model's texts go through a template. transformers adds
    nothing to those, and llama.cpp does, unless the prompt begins with that token already.
    """
    encoding = tokenizer("word", return_special_tokens_mask=True)
    ids = encoding["input_ids"]
    mask = encoding["special_tokens_mask"]
    start = mask.index(0)
    before, after = ids[:start], ids[start + mask.count(0) :]
    if chat is not None:
        return Surrounding(before if before == chat[:1] else [], [])
    if len(before) > 1 or len(after) > 1:
        around = listed(tokenizer.convert_ids_to_tokens(before + after))
        raise unsupported(f"it puts {around} around a text, and llama.cpp one token at each end")
    return Surrounding(before, after)


def special_token_metadata(
    tokenizer: Any, config: dict[str, Any], around: Surrounding, eos: int, size: int
) -> Metadata:
    if beyond := [i for i in around.before + around.after if i >= size]:
        texts = listed(tokenizer.convert_ids_to_tokens(beyond))
        raise unsupported(f"it adds {texts} to every text, and the model has no such token")
    # Without the key, llama.cpp would take an ordinary token for the start.
    starts = [*around.before, tokenizer.bos_token_id, *token_ids(config, "bos_token_id"), eos]
    ids = {
        Keys.Tokenizer.BOS_ID: next(i for i in starts if i is not None and 0 <= i < size),
        Keys.Tokenizer.UNK_ID: tokenizer.unk_token_id,
        Keys.Tokenizer.PAD_ID: tokenizer.pad_token_id,
    }
    metadata = {key: uint32(i) for key, i in ids.items() if i is not None and i < size}
    metadata[Keys.Tokenizer.ADD_BOS] = boolean(bool(around.before))
    metadata[Keys.Tokenizer.ADD_EOS] = boolean(bool(around.after))
    return metadata


def find_end_tokens(
    source: Source, tokenizer: Any, bpe: Bpe, size: int, appended: list[int]
) -> EndTokens:
    """Collect the end tokens from all of the model's files. Fine-tunes often update only one."""
    path = source.folder / "generation_config.json"
    generation = token_ids(read_json(path), "eos_token_id") if path.is_file() else []
    config = token_ids(source.config, "eos_token_id")
    if generation:  # It overrules config.json, whose stale id may now be a common word's.
        config = [i for i in config if i in bpe.added]
    endings = _turn_endings(tokenizer)
    harmony = list(map(bpe.backend.token_to_id, _HARMONY_ENDS))
    if None not in harmony:  # A fine-tune's template may end a last answer as it does earlier ones.
        endings = [ending for ending in endings if not ending.startswith(_HARMONY_PAUSE)]
        generation += harmony
    turns = [i for ending in endings if (i := _leading_token(ending, bpe, size)) is not None]
    named = [*appended, tokenizer.eos_token_id, *turns, *generation, *config]
    ids = [i for i in dict.fromkeys(named) if i is not None and 0 <= i < size]
    if not ids:
        raise AnyprecError(
            f"No file in {source.folder} names an end token that the model has, and llama.cpp "
            "would assume one. Set eos_token_id in generation_config.json."
        )
    for ending in endings:
        if set(ids).isdisjoint(tokenizer.encode(ending, add_special_tokens=False)):
            notify(
                f"The chat template ends a turn with {ending[:60]!r}, which holds no end token. "
                "Give that to llama.cpp as a stop string."
            )
    return EndTokens(ids, turns[0] if turns else None)


def end_token_metadata(ends: EndTokens, bpe: Bpe) -> Metadata:
    first, *others = ends.ids
    texts = {i: bpe.backend.id_to_token(i) or f"token {i}" for i in others}
    keyed = [i for i in others if texts[i] not in _KNOWN_ENDS]
    # llama.cpp closes an interrupted turn with the first spare key's token, so that is the end of
    # turn unless others need the room.
    if ends.end_of_turn is not None and len({ends.end_of_turn, *keyed}) <= len(_SPARE_KEYS):
        keyed = list(dict.fromkeys([ends.end_of_turn, *keyed]))
    fills_in = any("fim" in token.content.lower() for token in bpe.added.values())
    keys = _SPARE_KEYS + (_INFILL_KEYS[:1] if fills_in else _INFILL_KEYS)
    if left_over := [texts[i] for i in keyed[len(keys) :]]:
        notify(
            f"llama.cpp reads only {1 + len(keys)} end tokens, so it may not stop at "
            f"{listed(left_over)}. Run it with --special, and give that as a stop string."
        )
    metadata = {Keys.Tokenizer.EOS_ID: uint32(first)}
    metadata |= {key: uint32(i) for key, i in zip(keys, keyed, strict=False)}
    if others:
        metadata[EOS_IDS] = int32s(ends.ids)
    return metadata


def _leading_token(text: str, bpe: Bpe, size: int) -> int | None:
    """Return the id of the longest added token that `text` starts with, or None."""
    matches = [i for i, token in bpe.added.items() if i < size and text.startswith(token.content)]
    return max(matches, key=lambda i: len(bpe.added[i].content), default=None)


def token_ids(settings: dict[str, Any], key: str) -> list[int]:
    """Return the ids under `key` in a config and in its `text_config`."""
    ids: list[object] = []
    for level in (settings, settings.get("text_config")):
        named = level.get(key) if isinstance(level, dict) else None
        ids += named if isinstance(named, list) else [named]
    return [i for i in ids if type(i) is int]


def template_metadata(tokenizer: Any, given: dict[str, str]) -> Metadata:
    """Return the templates' GGUF keys. `given` is llama.cpp's `bos_token` and `eos_token`."""
    # llama.cpp finds out for itself whether a template wants its content in parts.
    templates = {
        re.sub(r"[^A-Za-z0-9]", "_", name): _with_own_tokens(
            template.removeprefix(STRINGS_TO_PARTS), tokenizer.special_tokens_map, given
        )
        for name, template in _templates(tokenizer).items()
    }
    metadata = {}
    if _DEFAULT in templates:
        metadata[Keys.Tokenizer.CHAT_TEMPLATE] = string(templates.pop(_DEFAULT))
    elif templates:
        notify(
            f"None of the chat templates ({listed(sorted(templates))}) is the default. "
            "Give llama.cpp one with --chat-template-file."
        )
    for name in sorted(templates):
        metadata[Keys.Tokenizer.CHAT_TEMPLATE_N.format(name=name)] = string(templates[name])
    if templates:
        metadata[Keys.Tokenizer.CHAT_TEMPLATES] = strings(sorted(templates))
    return metadata


def chat_tokens(tokenizer: Any) -> list[int] | None:
    """Return the tokens of a short chat's prompt, or None if no default template renders it."""
    with suppress(Exception):  # a template can raise anything
        text = tokenizer.apply_chat_template(
            [{"role": "user", "content": "Hello"}], add_generation_prompt=True, tokenize=False
        )
        return tokenizer.encode(text, add_special_tokens=False)
    return None


def _turn_endings(tokenizer: Any) -> list[str]:
    """Return what each template writes after the assistant's words, the default one's first."""
    chat = [{"role": "user", "content": "Hello"}, {"role": "assistant", "content": MARK}]
    templates = _templates(tokenizer)
    endings = []
    for name in sorted(templates, key=lambda name: (name != _DEFAULT, name)):
        try:
            text = tokenizer.apply_chat_template(
                chat, chat_template=templates[name], tokenize=False
            )
        except Exception:  # a template can raise anything
            if name == _DEFAULT:  # The others need tools or documents.
                notify(
                    "The chat template fails on a plain chat, so its end of turn is unknown. "
                    "If answers run on, add that token to eos_token_id in generation_config.json."
                )
            continue
        _, found, ending = text.rpartition(MARK)
        if found and ending.strip():
            endings.append(ending.strip())
    return list(dict.fromkeys(endings))


def _with_own_tokens(template: str, own: dict[str, str], given: dict[str, str]) -> str:
    """Set each special token that the template names, where llama.cpp would pass another or none.

    One that the tokenizer lacks is undefined in transformers, and is set to an undefined name.
    """
    lines = []
    for name in given | own:
        if own.get(name) != given.get(name) and re.search(rf"\b{re.escape(name)}\b", template):
            value = json.dumps(own[name], ensure_ascii=False) if name in own else _UNDEFINED
            lines.append(f"{{% set {name} = {value} %}}\n")
    return "".join(lines) + template  # Both programs drop the newline after a tag.


def _templates(tokenizer: Any) -> dict[str, str]:
    templates = tokenizer.chat_template or {}
    return templates if isinstance(templates, dict) else {_DEFAULT: templates}
