"""Turn a text or a chat into the tokens that a model goes on from."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from anyprec_quant.errors import AnyprecError, first_line

# For a model with no chat template. It would never stop, so its answer is one line.
_TRANSCRIPT = (
    "{% for turn in messages %}{% if turn.role == 'system' %}{{ turn.content + '\n\n' }}"
    "{% else %}{{ turn.role.title() + ': ' + turn.content + '\n' }}{% endif %}"
    "{% endfor %}Assistant:"
)


@dataclass(frozen=True)
class Prompt:
    """What a model is to go on from."""

    tokens: list[int]
    is_chat: bool = False
    """Whether the new text is a turn of its own, and not the rest of the last sentence."""
    stops: tuple[str, ...] = ()
    """Texts that end the answer, and are left out of it."""
    blanks: str = ""
    """Characters that only part an answer from its heading, and are left out at its start."""


def encode_text(tokenizer: Any, text: str) -> Prompt:
    """A text to continue as it stands, so that special tokens in it count as such."""
    check_texts([text])
    if tokens := tokenizer(text, verbose=False)["input_ids"]:
        bare = tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]
        # A prompt that a template has rendered brings its own start token.
        return Prompt(bare if bare[:1] == tokens[:1] == [tokenizer.bos_token_id] else tokens)
    if text or tokenizer.bos_token_id is None:
        raise AnyprecError("The prompt gives no tokens. Give some text.")
    return Prompt([tokenizer.bos_token_id])


def encode_chat(tokenizer: Any, messages: Sequence[Mapping[str, str]], cure: str) -> Prompt:
    """A chat, up to the start of the next answer. Special tokens in a turn stay plain text."""
    check_texts(message["content"] for message in messages)
    try:
        tokens = tokenizer.apply_chat_template(
            list(messages),
            chat_template=None if tokenizer.chat_template else _TRANSCRIPT,
            add_generation_prompt=True,
            sanitize_control_tokens=True,
            return_dict=False,
        )
        if not tokens:
            raise ValueError("it gives no tokens")
    except Exception as error:  # a template can raise anything
        raise AnyprecError(
            f"The model's chat template rejects the prompt ({first_line(error)}). {cure}."
        ) from error
    prompt = Prompt(tokens, is_chat=True, blanks=" ")
    if tokenizer.chat_template:
        return prompt
    start = [token for token in tokenizer("a")["input_ids"][:1] if token == tokenizer.bos_token_id]
    return replace(prompt, tokens=start + tokens, stops=("\n",), blanks=" \n")


def warn_if_no_template(tokenizer: Any) -> None:
    if not tokenizer.chat_template:
        warnings.warn(
            "This model has no chat template, so it continues a plain transcript of the turns. "
            "A model that was tuned to chat answers far better.",
            stacklevel=3,
        )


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
