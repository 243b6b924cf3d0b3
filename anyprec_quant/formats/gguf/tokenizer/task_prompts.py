"""The text that an embedder or a reranker puts around its input, as sentence-transformers does."""

from contextlib import suppress
from typing import Any

from gguf import Keys

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.gguf.contents import Metadata, string, strings
from anyprec_quant.formats.gguf.conversion.config_values import OWN_FORMAT
from anyprec_quant.formats.gguf.conversion.purpose import Task
from anyprec_quant.progress import notify

from .special_tokens import Surrounding, find_surrounding

# llama-server replaces these two in the template of this name, which is plain text and not Jinja.
QUERY = "{query}"
DOCUMENT = "{document}"
RERANK = "rerank"
TEXT = "{text}"

# What Qwen3-Reranker was trained on. Its first releases had that only in their model card.
_QWEN3_INSTRUCTION = "Given a web search query, retrieve relevant passages that answer the query"
_QWEN3_PROMPT = (
    "<|im_start|>system\nJudge whether the Document meets the requirements based on the Query and "
    'the Instruct provided. Note that the answer can only be "yes" or "no".<|im_end|>\n'
    "<|im_start|>user\n<Instruct>: {instruction}\n<Query>: {query}\n<Document>: {document}"
    "<|im_end|>\n<|im_start|>assistant\n<think>\n\n</think>\n\n"
)


def embedder_prompt(tokenizer: Any, task: Task) -> tuple[Surrounding, Metadata]:
    """Return the tokens to put around a text to embed, and metadata that describes any prompt.

    llama.cpp and Ollama embed a text as it is sent, so the sender must add the prompt.
    """
    form = _render(tokenizer, task, {"user": TEXT})
    around = find_surrounding(tokenizer, None if form is None else [])
    form = form or task.prompt + TEXT
    if form == TEXT:
        return around, {}
    advice = f"Send each text to embed as {form!r}"
    notify(f"{advice}. sentence-transformers adds that for you, and llama.cpp and Ollama cannot.")
    return around, {Keys.General.DESCRIPTION: string(f"{advice}.")}


def reranker_prompt(tokenizer: Any, task: Task, pad: int | None) -> tuple[Surrounding, Metadata]:
    """Return the tokens to put around a query and a document, or else a template that joins them.

    `pad` is the config's padding token. A classifier scores the last token that is not padding.
    """
    form = _render(tokenizer, task, {"query": QUERY, "document": DOCUMENT})
    if form is None and task.template_options is not None:
        if task.is_qwen3_reranker:
            form = _QWEN3_PROMPT.replace("{instruction}", task.prompt or _QWEN3_INSTRUCTION)
        elif task.answers:
            raise AnyprecError(
                "This model is a reranker, and none of its files says how to ask it. Give it a "
                "chat template for the roles 'query' and 'document'."
            )
    unread = None if task.answers else pad
    if form is None:
        before, between, after = _pair_layout(tokenizer)
        if after[-1:] == [unread]:
            after.pop()
        # That is how llama-server joins a pair if there is no template.
        if not task.prompt and between == after and len(before) <= 1 and len(after) <= 1:
            return Surrounding(before, after), {}
        form = _spelled_pair(tokenizer, task, before, between, after)
    elif unread is not None:
        form = form.removesuffix(tokenizer.convert_ids_to_tokens(unread) or "")
    return Surrounding([], []), {
        Keys.Tokenizer.CHAT_TEMPLATE_N.format(name=RERANK): string(form),
        Keys.Tokenizer.CHAT_TEMPLATES: strings([RERANK]),
    }


def _render(tokenizer: Any, task: Task, turns: dict[str, str]) -> str | None:
    """Render the chat template. Return None if it is not used, or leaves out one of the turns."""
    if task.template_options is None:
        return None
    system = {"system": task.prompt} if task.prompt else {}
    messages = [{"role": role, "content": text} for role, text in (system | turns).items()]
    text = ""
    with suppress(Exception):  # a template can raise anything
        text = tokenizer.apply_chat_template(
            messages, **task.template_options | {"tokenize": False}
        )
    return text if all(mark in text for mark in turns.values()) else None


def _pair_layout(tokenizer: Any) -> tuple[list[int], list[int], list[int]]:
    """Return the tokens that the tokenizer puts before, between and after two texts."""
    encoding = tokenizer("word", "word")
    gaps: tuple[list[int], list[int], list[int]] = ([], [], [])
    gap = 0
    for token, text in zip(encoding["input_ids"], encoding.sequence_ids(), strict=True):
        if text is None:
            gaps[gap].append(token)
        else:
            gap = text + 1
    return gaps


def _spelled_pair(tokenizer: Any, task: Task, *gaps: list[int]) -> str:
    before, between, after = ("".join(tokenizer.convert_ids_to_tokens(gap)) for gap in gaps)
    if not between:
        raise AnyprecError(
            "This reranker puts no token between a query and a document, so llama.cpp would "
            "tokenize them as one text.",
            OWN_FORMAT,
        )
    return before + task.prompt + QUERY + between + DOCUMENT + after
