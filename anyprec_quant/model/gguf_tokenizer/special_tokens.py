"""The start, unknown and padding tokens, and which tokens are put around every text."""

from typing import Any

from gguf import Keys

from anyprec_quant.checkpoints.gguf.contents import Metadata
from anyprec_quant.checkpoints.gguf.typed_values import boolean, uint32
from anyprec_quant.progress import notify

from .end_tokens import token_ids
from .messages import listed, unsupported


def special_token_metadata(tokenizer: Any, config: dict[str, Any], eos: int, size: int) -> Metadata:
    before, after = _surrounding_tokens(tokenizer)
    # Without the key, llama.cpp would take an ordinary token for the start.
    candidates = [tokenizer.bos_token_id, *before, *token_ids(config, "bos_token_id"), eos]
    bos = next(i for i in candidates if i is not None and 0 <= i < size)
    if before not in ([], [bos]) or after not in ([], [eos]):
        around = listed(tokenizer.convert_ids_to_tokens(before + after))
        raise unsupported(f"it puts {around} around a text, not just its start and end tokens")
    if after:
        notify(
            "This tokenizer puts its end token after every text, and llama.cpp will do so after a "
            "prompt. To stop that, run it with --override-kv "
            f"{Keys.Tokenizer.ADD_EOS}=bool:false."
        )
    ids = {
        Keys.Tokenizer.BOS_ID: bos,
        Keys.Tokenizer.UNK_ID: tokenizer.unk_token_id,
        Keys.Tokenizer.PAD_ID: tokenizer.pad_token_id,
    }
    metadata = {key: uint32(i) for key, i in ids.items() if i is not None and i < size}
    metadata[Keys.Tokenizer.ADD_BOS] = boolean(bool(before))
    metadata[Keys.Tokenizer.ADD_EOS] = boolean(bool(after))
    return metadata


def _surrounding_tokens(tokenizer: Any) -> tuple[list[int], list[int]]:
    """What the tokenizer really adds. Its `add_bos_token` often says otherwise."""
    encoding = tokenizer("word", return_special_tokens_mask=True)
    ids = encoding["input_ids"]
    mask = encoding["special_tokens_mask"]
    start = mask.index(0)
    return ids[:start], ids[start + mask.count(0) :]
