"""Load a model's tokenizer, and gather its keys."""

from pathlib import Path
from typing import Any

from anyprec_quant.checkpoints.gguf.contents import Metadata
from anyprec_quant.checkpoints.sources.source import Source
from anyprec_quant.errors import AnyprecError
from anyprec_quant.model.configs import WITHOUT_MODEL, load_config
from anyprec_quant.model.tokenizer import load_tokenizer

from .bpe import read_bpe
from .byte_level import byte_level_metadata
from .chat_templates import template_metadata
from .end_tokens import end_token_metadata, find_end_tokens
from .sentencepiece import sentencepiece_metadata
from .special_tokens import special_token_metadata
from .stripping import stripping_metadata
from .vocabulary import check_size, vocabulary_metadata


def tokenizer_metadata(source: Source, vocabulary_size: int, trust_remote_code: bool) -> Metadata:
    """Every `tokenizer.*` key, for embeddings of `vocabulary_size` rows.

    Phi-3's tokenizer also needs a `general.name`. To write another, pass it through `model_name`.
    """
    tokenizer = _load(source.folder, trust_remote_code)
    bpe = read_bpe(tokenizer)
    check_size(bpe, vocabulary_size)
    if bpe.is_byte_level:
        metadata = byte_level_metadata(bpe, source.folder)
    else:
        metadata = sentencepiece_metadata(bpe, vocabulary_size)
    ends = find_end_tokens(source, tokenizer, bpe, vocabulary_size)
    metadata |= vocabulary_metadata(bpe, vocabulary_size, ends.ids, tokenizer.unk_token_id)
    metadata |= special_token_metadata(tokenizer, source.config, ends.ids[0], vocabulary_size)
    metadata |= end_token_metadata(ends, bpe)
    metadata |= stripping_metadata(bpe, vocabulary_size)
    metadata |= template_metadata(tokenizer)
    return metadata


def _load(folder: Path, trust_remote_code: bool) -> Any:
    try:
        config = load_config(folder, trust_remote_code)
        return load_tokenizer(folder, config, trust_remote_code)
    except AnyprecError as error:
        # A GGUF file holds the tokenizer, so to skip calibration is no cure.
        raise type(error)(str(error).replace(f", or {WITHOUT_MODEL}", "")) from error
