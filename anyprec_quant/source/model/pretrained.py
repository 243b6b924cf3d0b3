"""Load a folder's config and tokenizer in transformers, from settings that we have checked."""

from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import transformers

from anyprec_quant.errors import AnyprecError, UnknownArchitecture, first_line
from anyprec_quant.files.documents import read_json, write_json
from anyprec_quant.files.folder import CONFIG
from anyprec_quant.source.config import blame_text, read_config

WITHOUT_MODEL = "quantize with --calibration none"
_CONTEXT_KEYS = ("max_position_embeddings", "max_target_positions", "max_seq_len", "context_length")
# Where processors keep a template that the tokenizer does not read.
_PROCESSOR_FILES = ("chat_template.json", "processor_config.json", "preprocessor_config.json")
MARK = "anyprecmark"
# Goes before a template that takes content only as a list of parts, as many vision models' do.
STRINGS_TO_PARTS = (
    "{%- set anyprec = namespace(turns=[]) -%}{%- for turn in messages -%}"
    "{%- set anyprec.turns = anyprec.turns + [dict(turn, content=[{'type': 'text', 'text': "
    "turn['content']}]) if turn['content'] is string else turn] -%}"
    "{%- endfor -%}{%- set messages = anyprec.turns %}"
)


def load_config(folder: Path, trust_remote_code: bool = False) -> Any:
    """Load the folder's transformers config. Its own code runs only with `trust_remote_code`."""
    settings = read_config(folder)
    model_type = settings.get("model_type")
    own_classes = settings.get("auto_map") or {}
    if not isinstance(own_classes, dict):
        raise AnyprecError(f"auto_map in {folder / CONFIG} is not a JSON object. Correct it.")
    own_code = "AutoConfig" in own_classes
    known = isinstance(model_type, str) and model_type in transformers.CONFIG_MAPPING
    if own_code and not known and not trust_remote_code:
        raise needs_own_code()
    if not own_code and not known:
        raise UnknownArchitecture(
            f"transformers {transformers.__version__} does not know the model type {model_type!r}.",
            "Upgrade transformers",
            WITHOUT_MODEL,
        )
    with TemporaryDirectory() as clean:
        write_json(checked := Path(clean, CONFIG), settings)
        try:
            return transformers.AutoConfig.from_pretrained(
                folder,
                _configuration_file=str(checked),
                trust_remote_code=own_code and trust_remote_code,
            )
        except Exception as error:  # a config class can raise anything
            blame_text(settings, folder, error)
            problem = f"transformers cannot read {folder / CONFIG} ({_reason(error)})."
            if not own_code:  # Nor could it read the config of a checkpoint made without it.
                raise AnyprecError(problem, "Correct it", "upgrade transformers") from error
            if not trust_remote_code:
                raise needs_own_code() from error
            raise UnknownArchitecture(problem, "Correct it", WITHOUT_MODEL) from error


def _reason(error: BaseException) -> str:
    """Return an error's first line, or more if that is only a heading, as in a validation error."""
    heading = first_line(error)
    return " ".join(str(error).split())[:300] if heading.endswith(":") else heading


def needs_own_code() -> UnknownArchitecture:
    return UnknownArchitecture(
        "This model needs its own code to run.",
        "Read that code and pass --trust-remote-code",
        WITHOUT_MODEL,
    )


def load_tokenizer(folder: Path, config: Any, trust_remote_code: bool = False) -> Any:
    hint = "Copy the model's tokenizer files there"
    try:
        # Where mistral-common is installed, it would take over, and leave the chat template out.
        tokenizer = transformers.AutoTokenizer.from_pretrained(
            folder, config=config, trust_remote_code=trust_remote_code, mistral_format=False
        )
        words = tokenizer.encode("the first 2 words", add_special_tokens=False)
    except Exception as error:  # a tokenizer class can raise anything
        if "trust_remote_code" in str(error):
            hint = "Read its code and pass --trust-remote-code"
        raise AnyprecError(
            f"Cannot load a tokenizer from {folder} ({first_line(error)}).", hint, WITHOUT_MODEL
        ) from error
    # With no files, transformers makes a tokenizer that knows little but its special tokens.
    if len(set(words) - set(tokenizer.all_special_ids)) < 2:
        raise AnyprecError(f"There is no tokenizer in {folder}.", hint, WITHOUT_MODEL)
    attach_template(tokenizer, Path(folder))
    return tokenizer


def context_length(config: Any) -> int | None:
    """Return the most tokens that the model takes at once, or None if its config does not say."""
    text = config.get_text_config()
    limits = (getattr(text, key, None) for key in _CONTEXT_KEYS)
    limit = next((limit for limit in limits if isinstance(limit, int) and limit > 1), None)
    rope = getattr(text, "rope_parameters", None) or {}
    rope = rope.get("full_attention") or rope  # Gemma 3 has settings for each kind of attention.
    if limit is None or rope.get("rope_type") != "yarn" or not rope.get("factor"):
        return limit
    # YaRN is often switched on by hand, with the limit left as it was.
    return max(limit, int(rope["factor"] * (rope.get("original_max_position_embeddings") or limit)))


def attach_template(tokenizer: Any, folder: Path) -> None:
    """Give the tokenizer its processor's template if it has none, in a form that takes strings."""
    if not tokenizer.chat_template:
        tokenizer.chat_template = _processor_template(folder)
    templates = tokenizer.chat_template
    if isinstance(templates, dict):
        tokenizer.chat_template = {k: _for_strings(tokenizer, v) for k, v in templates.items()}
    elif templates:
        tokenizer.chat_template = _for_strings(tokenizer, templates)


def _processor_template(folder: Path) -> str | dict[str, str] | None:
    for path in (folder / name for name in _PROCESSOR_FILES):
        found = read_json(path).get("chat_template") if path.is_file() else None
        if isinstance(found, list) and all(isinstance(entry, dict) for entry in found):
            found = {str(entry.get("name")): entry.get("template") for entry in found}
        if not found:
            continue
        templates = found.values() if isinstance(found, dict) else [found]
        if not all(isinstance(template, str) for template in templates):
            raise AnyprecError(f"The chat_template in {path} is not text. Download it again.")
        return found
    return None


def _for_strings(tokenizer: Any, template: str) -> str:
    """Return the template, prefixed with `STRINGS_TO_PARTS` if it then renders more turns."""

    def shown(candidate: str) -> int:
        count = 0
        for roles in (["user"], ["system", "user", "assistant"]):
            probe = [{"role": role, "content": MARK} for role in roles]
            with suppress(Exception):  # a template can raise anything
                text = tokenizer.apply_chat_template(probe, chat_template=candidate, tokenize=False)
                if f"'{MARK}'" not in text and f'"{MARK}"' not in text:  # It printed the list.
                    count += text.count(MARK)
        return count

    return max((template, STRINGS_TO_PARTS + template), key=shown)
