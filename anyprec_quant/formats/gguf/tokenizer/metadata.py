"""Load a model's tokenizer, and gather its keys."""

from pathlib import Path
from typing import Any

from gguf import Keys

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.gguf.contents import Metadata
from anyprec_quant.formats.gguf.conversion.purpose import Task, read_task
from anyprec_quant.source.model.pretrained import WITHOUT_MODEL, load_config, load_tokenizer
from anyprec_quant.source.source import Source

from .bpe import read_bpe
from .byte_level import byte_level_metadata
from .sentencepiece import gemma4_metadata, merged_runs, sentencepiece_metadata
from .special_tokens import (
    Surrounding,
    chat_tokens,
    end_token_metadata,
    find_end_tokens,
    find_surrounding,
    special_token_metadata,
    template_metadata,
    token_ids,
)
from .task_prompts import embedder_prompt, reranker_prompt
from .vocabulary import check_size, stripping_metadata, vocabulary_metadata

_GIVEN_TO_TEMPLATES = {"bos_token": Keys.Tokenizer.BOS_ID, "eos_token": Keys.Tokenizer.EOS_ID}


def tokenizer_metadata(source: Source, vocabulary_size: int, trust_remote_code: bool) -> Metadata:
    """Every `tokenizer.*` key, for embeddings of `vocabulary_size` rows.

    Phi-3's tokenizer also needs a `general.name`. To write another, pass it through `model_name`.
    """
    tokenizer = _load(source.folder, trust_remote_code)
    bpe = read_bpe(tokenizer)
    check_size(bpe, vocabulary_size)
    task = read_task(source)
    metadata: Metadata = {}
    if task.writes_text:
        chat = chat_tokens(tokenizer)
        around = find_surrounding(tokenizer, chat)
    else:
        chat = None
        around, metadata = _task_prompt(tokenizer, task, source)
        tokenizer.chat_template = None  # Nobody chats with this file.
    runs: dict[int, int] = {}
    if bpe.is_byte_level:
        metadata |= byte_level_metadata(bpe, source.folder)
    elif str(source.config.get("model_type")).startswith("gemma4"):
        metadata |= gemma4_metadata(bpe, source.folder)
        # Ollama writes a chat's start token itself, and llama.cpp adds one whatever the file says.
        around = Surrounding([], []) if chat else around
    else:
        metadata |= sentencepiece_metadata(bpe, vocabulary_size, source.folder, chat)
        runs = merged_runs(bpe, vocabulary_size, metadata[Keys.Tokenizer.ADD_PREFIX].value)
    ends = find_end_tokens(source, tokenizer, bpe, vocabulary_size, around.after)
    metadata |= vocabulary_metadata(bpe, vocabulary_size, ends.ids, tokenizer.unk_token_id, runs)
    metadata |= special_token_metadata(
        tokenizer, source.config, around, ends.ids[0], vocabulary_size
    )
    metadata |= end_token_metadata(ends, bpe)
    metadata |= stripping_metadata(bpe, vocabulary_size)
    texts = metadata[Keys.Tokenizer.LIST].value
    given = {name: texts[metadata[key].value] for name, key in _GIVEN_TO_TEMPLATES.items()}
    return metadata | template_metadata(tokenizer, given)


def _task_prompt(tokenizer: Any, task: Task, source: Source) -> tuple[Surrounding, Metadata]:
    if task.ranks:
        pad = next(iter(token_ids(source.config, "pad_token_id")), None)
        return reranker_prompt(tokenizer, task, pad)
    return embedder_prompt(tokenizer, task)


def _load(folder: Path, trust_remote_code: bool) -> Any:
    try:
        config = load_config(folder, trust_remote_code)
        return load_tokenizer(folder, config, trust_remote_code)
    except AnyprecError as error:
        # A GGUF file holds the tokenizer, so to skip calibration is no way out.
        error.hints = [hint for hint in error.hints if hint != WITHOUT_MODEL]
        raise
