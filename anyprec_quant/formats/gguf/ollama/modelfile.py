"""The text of a Modelfile, from a GGUF file's metadata and the model's tokenizer.

Put a Modelfile beside its GGUF file.
"""

import hashlib
import re
import warnings
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from gguf import Keys

from anyprec_quant.chats.control_tokens import any_of
from anyprec_quant.formats.gguf.contents import Metadata

from .go_template import USE_JINJA, go_template, refusal
from .layout import ASSISTANT, END_THINK, START, THINK, USER, Layout, Place, Step
from .layout_search import find_default_system, find_layout, thinks_by_default

# Ollama's name for each sampling setting of the file. Ollama 0.24 reads none of them itself.
_PARAMETERS = {
    Keys.General.SAMPLING_TEMP: "temperature",
    Keys.General.SAMPLING_TOP_K: "top_k",
    Keys.General.SAMPLING_TOP_P: "top_p",
    Keys.General.SAMPLING_MIN_P: "min_p",
    Keys.General.SAMPLING_PENALTY_REPEAT: "repeat_penalty",
    Keys.General.SAMPLING_PENALTY_LAST_N: "repeat_last_n",
}
# Left to itself, Ollama puts a penalty on the repetitions of every model.
_UNLESS_NAMED = {"repeat_penalty": 1}
_END_KEYS = (Keys.Tokenizer.EOS_ID, Keys.Tokenizer.EOT_ID, Keys.Tokenizer.EOM_ID)
_END_LIST_KEY = "tokenizer.ggml.eos_token_ids"
# Ollama has no escapes. A quoted value ends with the first line that ends in three quotes.
_EARLY_END = re.compile(r'"""\s*\n')


def modelfile_commands(metadata: Metadata, tokenizer: Any, stop_strings: list[str]) -> list[str]:
    """Every command but FROM, for a model that generates text."""
    values = {key: entry.value for key, entry in metadata.items()}
    stops = _end_tokens(values, tokenizer)
    chat_commands = []
    if tokenizer.chat_template:
        layout = find_layout(tokenizer)
        chat_commands = _chat_commands(layout, values, tokenizer)
        stops += _end_of_turn(layout, stops) if layout else []
    named = {name: values[key] for key, name in _PARAMETERS.items() if key in values}
    return [
        *(f"PARAMETER {name} {value}" for name, value in (_UNLESS_NAMED | named).items()),
        *_stop_commands([*stops, *stop_strings]),
        *chat_commands,
    ]


def quoted(text: str) -> str:
    """A command's value, in quotes only if it needs them."""
    return text if re.fullmatch(r'[^\s"]+', text) else f'"""{text}"""'


def _can_quote(text: str) -> bool:
    """Whether Ollama reads a text back as it is. It drops characters that do not print."""
    return re.sub(r"[\n\t]", "", text).isprintable() and not _EARLY_END.search(text)


def _chat_commands(layout: Layout | None, values: dict[str, Any], tokenizer: Any) -> list[str]:
    if layout is None:
        reason = "A Modelfile cannot say this model's chat template"
        warnings.warn(
            f"{reason}, so it makes Ollama refuse a chat that would be wrong. {USE_JINJA} to use "
            "the template in the GGUF file.",
            stacklevel=1,
        )
        return [f"TEMPLATE {quoted(refusal(reason))}"]
    default_system = find_default_system(tokenizer, layout)
    # A newer Ollama finds thinking in a Jinja template by these tags. If only ours had thinking,
    # it would prefer ours, and lose the other's tools.
    jinja = values.get(Keys.Tokenizer.CHAT_TEMPLATE, "")
    thinks = THINK in jinja and END_THINK in jinja and thinks_by_default(tokenizer)
    template = go_template(_less_added(layout, values, tokenizer), default_system, thinks)
    commands = [f"TEMPLATE {quoted(template)}"]
    if default_system is not None and _can_quote(default_system):  # The template has it as well.
        commands.insert(0, f"SYSTEM {quoted(default_system)}")
    return commands


def _less_added(layout: Layout, values: dict[str, Any], tokenizer: Any) -> Layout:
    """The layout without the start token and the spaces that Ollama's tokenizer adds by itself."""
    steps = layout.steps
    if values.get(Keys.Tokenizer.ADD_PREFIX):
        tokens = [token.content for token in tokenizer.added_tokens_decoder.values()]
        used = {t for t in tokens if any(f"{t} " in _text(step) for step in steps.values())}
        spaced = re.compile(f"({any_of(t for t in used if _keeps_one_space(tokenizer, t))}) ")
        steps = {
            place: tuple(spaced.sub(r"\1", p) if isinstance(p, str) else p for p in step)
            for place, step in steps.items()
        }
    if values.get(Keys.Tokenizer.ADD_BOS):
        start = tokenizer.convert_ids_to_tokens(values[Keys.Tokenizer.BOS_ID])
        steps = {
            place: _without_prefix(step, start) if place.previous == START else step
            for place, step in steps.items()
        }
    return replace(layout, steps=steps)


def _keeps_one_space(tokenizer: Any, token: str) -> bool:
    """Whether transformers adds no second space to one that follows `token`."""
    return "".join(tokenizer.tokenize(f"{token} a")).endswith(f"{token}▁a")


def _without_prefix(step: Step, prefix: str) -> Step:
    if not step or not isinstance(step[0], str):
        return step
    return tuple(filter(None, (step[0].removeprefix(prefix), *step[1:])))


def _text(step: Step) -> str:
    return "".join(piece for piece in step if isinstance(piece, str))


def _end_tokens(values: dict[str, Any], tokenizer: Any) -> list[str]:
    """Their texts. That of an ordinary token would also stop at the words that it is part of."""
    ids = [*(values[key] for key in _END_KEYS if key in values), *values.get(_END_LIST_KEY, [])]
    added = tokenizer.added_tokens_decoder
    return [added[i].content for i in ids if i in added and added[i].content.strip()]


def _end_of_turn(layout: Layout, end_tokens: list[str]) -> list[str]:
    """The first line of what follows an answer, if no end token does."""
    after_answer = _text(layout.steps[Place(USER, ASSISTANT, False, True, False)]).strip()
    if any(token in after_answer for token in end_tokens):
        return []
    return after_answer.splitlines()[:1]


def _stop_commands(stops: list[str]) -> list[str]:
    if lost := [stop for stop in stops if not _can_quote(stop)]:
        warnings.warn(
            f"A Modelfile cannot hold the stop string {lost[0][:60]!r}. Give it to Ollama as the "
            "option `stop` of each request.",
            stacklevel=1,
        )
    return [f"PARAMETER stop {quoted(stop)}" for stop in dict.fromkeys(stops) if stop not in lost]


_SEAL = "# Written by anyprec, which replaces it only if it is unchanged: {}\n"
_MOST_BYTES = 1 << 24  # A larger file is not ours, and is not read.


def write_modelfile(gguf: Path, commands: list[str], projector: Path | None = None) -> Path:
    """Write x.Modelfile for x.gguf, and return its path.

    A file of the user's, or one that they have edited, stays. Ours is then x.2.Modelfile.
    """
    origin = f"FROM {quoted(f'./{gguf.name}')}\n"
    numbered = (gguf.with_suffix(f".{n}.Modelfile" if n > 1 else ".Modelfile") for n in count(1))
    path = next(path for path in numbered if _is_free(path, origin))
    if projector is not None:
        commands = [f"FROM {quoted(f'./{projector.name}')}", *commands]
    body = origin + "".join(f"{command}\n" for command in commands)
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(_sealed(body.encode(errors="surrogateescape")))
    partial.replace(path)
    return path


def _is_free(path: Path, origin: str) -> bool:
    """Whether nothing is there, or our Modelfile for the same GGUF file, as we wrote it."""
    if path.is_symlink():
        return False
    if not path.exists():
        return True
    if not path.is_file() or path.stat().st_size > _MOST_BYTES:
        return False
    whole = path.read_bytes()
    body = whole.partition(b"\n")[2]
    return whole == _sealed(body) and body.startswith(origin.encode(errors="surrogateescape"))


def _sealed(body: bytes) -> bytes:
    return _SEAL.format(hashlib.sha256(body).hexdigest()[:16]).encode() + body
