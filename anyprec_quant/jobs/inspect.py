"""Check a checkpoint or a GGUF file, and say what it holds."""

import os
import warnings
from dataclasses import replace

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.gguf.reading import open_gguf
from anyprec_quant.formats.gguf.summary import GgufSummary, summarize_gguf_file
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.formats.summary import Summary, summarize_checkpoint
from anyprec_quant.source.gguf_inputs import OnlyGguf, means_gguf_file


def inspect(
    checkpoint: str | os.PathLike[str], *, revision: str | None = None, verify: bool = False
) -> Summary | GgufSummary:
    """Check a quantized checkpoint, a folder or a Hub id, or a GGUF file, and describe it.

    With `verify`, every tensor is read, and one that does not match its checksum is refused.
    """
    if means_gguf_file(checkpoint):
        file = open_gguf(checkpoint, revision)
        if verify:
            warnings.warn(
                f"GGUF has no checksums, so only the header and the length of {checkpoint} were "
                "checked. Compare its SHA-256 with the one that its publisher gives.",
                stacklevel=2,
            )
        return summarize_gguf_file(file)
    try:
        opened = open_checkpoint(checkpoint, revision)
    except OnlyGguf:
        raise AnyprecError(
            f"{checkpoint} holds GGUF files, and inspect takes one of them, from this disk. Give "
            "that file's path."
        ) from None
    verified = opened.verify() if verify else 0
    if verify and not verified:
        warnings.warn(
            f"{checkpoint} has no checksums, as an earlier release wrote it, so its tensors were "
            "not verified. Compare its files with those that its publisher has.",
            stacklevel=2,
        )
    opened.check_codebooks()
    return replace(summarize_checkpoint(opened), verified_tensors=verified)
