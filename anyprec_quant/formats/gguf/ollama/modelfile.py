"""The commands of a Modelfile, from a GGUF file's metadata, and the file that holds them."""

import hashlib
import re
import warnings
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from gguf import Keys, TokenType
from tokenizers import Tokenizer, models
from transformers import PreTrainedTokenizerFast

from anyprec_quant.chats.control_tokens import any_of
from anyprec_quant.formats.gguf.contents import Metadata
from anyprec_quant.formats.gguf.reading import open_gguf
from anyprec_quant.formats.gguf.tokenizer.special_tokens import EOS_IDS
from anyprec_quant.source.model.pretrained import attach_template

from .go_template import USE_JINJA, go_template, refusal
from .layout import ASSISTANT, END_THINK, START, THINK, USER, Layout, Place, Step
from .layout_search import find_default_system, find_gemma4_renderer, find_layout, thinks_by_default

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
# Ollama has no escapes. A quoted value ends with the first line that ends in three quotes.
_EARLY_END = re.compile(r'"""\s*\n')
_ADDED = (TokenType.CONTROL, TokenType.USER_DEFINED, TokenType.UNKNOWN)
# The tokenizers, and pre-tokenizers, that add a start token if another's file does not say.
_ADD_START_UNASKED = {"llama", "llama3", "llama-bpe", "falcon3", "pixtral", "lfm2", "tekken"}
_GEMMA4_KEY = Keys.LLM.BLOCK_COUNT.format(arch="gemma4")
_PREDICTION_KEYS = [Keys.LLM.NEXTN_PREDICT_LAYERS.format(arch=a) for a in ("qwen35", "qwen35moe")]
# Ollama 0.24 runs a model that has a projector in an old llama.cpp, which must know both.
_PROJECTORS_THAT_LOAD = ("idefics3", "gemma3", "pixtral")
_SEAL = "# Written by anyprec, which replaces it only if it is unchanged: {}\n"
_MOST_BYTES = 1 << 24  # A larger file is not ours, and is not read.


def modelfile_commands(metadata: Metadata, tokenizer: Any, stop_strings: list[str]) -> list[str]:
    """Return every command but FROM, for a model that generates text."""
    values = {key: entry.value for key, entry in metadata.items()}
    if any(values.get(key) for key in _PREDICTION_KEYS):
        warnings.warn(
            "Ollama 0.24 cannot load a Qwen3.5 that has its block for predicting further tokens, "
            "as this file does. Use Ollama 0.30 or later, or llama.cpp.",
            stacklevel=1,
        )
    stops = _end_tokens(values)
    chat_commands = []
    if tokenizer.chat_template and _GEMMA4_KEY in values:
        chat_commands = _gemma4_commands(tokenizer)
        stops += ["<turn|>", "<|tool_response>"]
    elif tokenizer.chat_template:
        layout = find_layout(tokenizer)
        chat_commands = _chat_commands(layout, values, tokenizer)
        stops += _end_of_turn(layout, stops) if layout else []
    # Another's file can have any text under these keys, which must not become commands.
    numbers = {key: value for key, value in values.items() if isinstance(value, int | float)}
    named = {name: numbers[key] for key, name in _PARAMETERS.items() if key in numbers}
    return [
        *(f"PARAMETER {name} {value}" for name, value in (_UNLESS_NAMED | named).items()),
        *_stop_commands([*stops, *stop_strings]),
        *chat_commands,
    ]


def commands_from_metadata(metadata: Metadata) -> list[str]:
    """Return `modelfile_commands` for a file that comes with no tokenizer but its own."""
    values = {key: entry.value for key, entry in metadata.items()}
    # Like llama.cpp, give the template these two tokens. It needs no others to render a chat.
    keys = {"bos_token": Keys.Tokenizer.BOS_ID, "eos_token": Keys.Tokenizer.EOS_ID}
    tokens = dict(enumerate(values.get(Keys.Tokenizer.LIST, [])))
    tokenizer = PreTrainedTokenizerFast(
        tokenizer_object=Tokenizer(models.BPE()),
        chat_template=values.get(Keys.Tokenizer.CHAT_TEMPLATE),
        **{name: tokens.get(values.get(key, -1)) for name, key in keys.items()},
    )
    if tokenizer.chat_template:
        attach_template(tokenizer, Path())
    return modelfile_commands(metadata, tokenizer, [])


def write_modelfile(gguf: Path, commands: list[str], projector: Path | None = None) -> Path:
    """Write x.Modelfile for x.gguf, and return its path.

    A file of the user's, or one that they have edited, stays. Ours is then x.2.Modelfile.
    """
    origin = f"FROM {_quoted(f'./{gguf.name}')}\n"
    numbered = (gguf.with_suffix(f".{n}.Modelfile" if n > 1 else ".Modelfile") for n in count(1))
    path = next(path for path in numbered if _is_free(path, origin))
    if projector is not None:
        commands = [*_projector_commands(projector), *commands]
    body = origin + "".join(f"{command}\n" for command in commands)
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(_sealed(body.encode(errors="surrogateescape")))
    partial.replace(path)
    return path


def _quoted(text: str) -> str:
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
        return [f"TEMPLATE {_quoted(refusal(reason))}"]
    default_system = find_default_system(tokenizer, layout)
    # A newer Ollama finds thinking in a Jinja template by these tags. If only ours had thinking,
    # it would prefer ours, and lose the other's tools.
    jinja = values.get(Keys.Tokenizer.CHAT_TEMPLATE, "")
    thinks = THINK in jinja and END_THINK in jinja and thinks_by_default(tokenizer)
    template = go_template(_less_added(layout, values, tokenizer), default_system, thinks)
    commands = [f"TEMPLATE {_quoted(template)}"]
    if default_system is not None and _can_quote(default_system):  # The template has it as well.
        commands.insert(0, f"SYSTEM {_quoted(default_system)}")
    return commands


def _gemma4_commands(tokenizer: Any) -> list[str]:
    """Name the renderer that fits. Ollama would ignore a TEMPLATE, and guess one by the size."""
    renderer = find_gemma4_renderer(tokenizer)
    if renderer is None:
        warnings.warn(
            "Ollama chats with Gemma 4 only in the original's format, and this model has another. "
            "So the Modelfile makes it refuse a chat. Run the file with llama.cpp.",
            stacklevel=1,
        )
    return [f"RENDERER {renderer or 'none-fits-this-chat-template'}", "PARSER gemma4"]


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
    kinds = {values.get(Keys.Tokenizer.MODEL), values.get(Keys.Tokenizer.PRE)}
    adds_start = values.get(Keys.Tokenizer.ADD_BOS, bool(kinds & _ADD_START_UNASKED))
    if adds_start and Keys.Tokenizer.BOS_ID in values:
        start = values[Keys.Tokenizer.LIST][values[Keys.Tokenizer.BOS_ID]]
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


def _end_tokens(values: dict[str, Any]) -> list[str]:
    """Return their texts. That of an ordinary token would also stop at the words that hold it."""
    ids = [*(values[key] for key in _END_KEYS if key in values), *values.get(EOS_IDS, [])]
    types = dict(enumerate(values.get(Keys.Tokenizer.TOKEN_TYPE, [])))
    texts = [values[Keys.Tokenizer.LIST][i] for i in ids if types.get(i) in _ADDED]
    return [text for text in texts if text.strip()]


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
    return [f"PARAMETER stop {_quoted(stop)}" for stop in dict.fromkeys(stops) if stop not in lost]


def _projector_commands(projector: Path) -> list[str]:
    """Name the projector, in a comment if it would stop Ollama 0.24 from loading the model."""
    command = f"FROM {_quoted(f'./{projector.name}')}"
    if open_gguf(projector).text(Keys.Clip.PROJECTOR_TYPE) in _PROJECTORS_THAT_LOAD:
        return [command]
    return [
        "# For pictures, in Ollama 0.30 or later, remove the # of the next line.",
        f"# {command}",
    ]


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
