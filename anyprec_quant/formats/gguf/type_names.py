"""Read the types that a user names, in `--type`, `--tensor-type` and the output's name."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import PurePath

from anyprec_quant.errors import AnyprecError
from anyprec_quant.kernels.ggml.types import BLOCK_TYPES
from anyprec_quant.options import Options
from anyprec_quant.source.gguf_inputs import names_gguf

from .contents import EMBEDDINGS, HEAD, GgufMatrix
from .stock_sizes import FLOAT_MIXES, STOCK_MIXES, fitting_type

_OTHER_SPELLINGS = {
    "Q3_K": "Q3_K_M",
    "Q4_K": "Q4_K_M",
    "Q5_K": "Q5_K_M",
    "FP16": "F16",
    "FP32": "F32",
}
TYPE_IN_NAME = re.compile(
    r"(?<![A-Z0-9])([IT]?Q\d_(?:K_(?:XL|[SML])|XXS|XS|NL|[01KSM])|(?:B?FP?16|FP?32)$)(?![A-Z0-9])",
    re.IGNORECASE,
)


def asked_mixes(output: str | os.PathLike[str], options: Options) -> tuple[str | None, ...]:
    """Return the name of each file's size, such as Q4_K_M, or None for one file that has none."""
    given = {_known_mix(name, "--type", "Give") for name in options.type}
    if not names_gguf(output):
        return tuple(mix for mix in STOCK_MIXES if mix in given)
    if len(given) > 1:
        raise AnyprecError(
            f"A file has one type, and --type names {len(given)}. For a file of each, give a "
            "folder as OUT."
        )
    named = mix_named_by(output)
    if named and given - {named}:
        raise AnyprecError(
            f"The output's name says {named}, and --type says {given.pop()}. Change or drop either."
        )
    if named in FLOAT_MIXES and options.target.is_mix:
        raise AnyprecError(
            f"The output's name says {named}, which is not quantized, so it has no other size. "
            "Change the name, or drop --bpw or --size."
        )
    return (given.pop() if given else named,)


def mix_named_by(output: str | os.PathLike[str]) -> str | None:
    """Return the size that a file's name promises, as `model-Q8_0.gguf` does."""
    named = TYPE_IN_NAME.findall(PurePath(output).stem.upper())
    cure = "Take that out of the name, or put in its place"
    return _known_mix(named[-1], "The output's name", cure) if named else None


def _known_mix(name: str, place: str, cure: str) -> str:
    mix = _OTHER_SPELLINGS.get(name, name)
    if mix not in STOCK_MIXES:
        raise AnyprecError(
            f"{place} says {mix:.40}, which anyprec does not write. "
            f"{cure} one of {', '.join(STOCK_MIXES)}."
        )
    return mix


def read_rules(rules: Sequence[str]) -> dict[re.Pattern[str], str]:
    """Return the pattern and the type of each `--tensor-type`, in their order."""
    known = [*BLOCK_TYPES, *FLOAT_MIXES]
    found: dict[re.Pattern[str], str] = {}
    for rule in rules:
        pattern, _, kind = (part.strip() for part in rule.partition("="))
        if not pattern or kind.upper() not in known:
            raise AnyprecError(
                f"--tensor-type takes one PATTERN=TYPE, such as ffn_down=q8_0, not {rule!r:.100}. "
                f"Repeat the flag for more. The types are {', '.join(known)}."
            )
        try:
            found.setdefault(re.compile(pattern, re.IGNORECASE), kind.upper())
        except re.error as error:
            raise AnyprecError(
                f"--tensor-type takes a regular expression, and {pattern!r:.100} is none: {error}. "
                "A part of a name will do, such as ffn_down."
            ) from None
    return found


def fixed_types(rules: Sequence[str], matrices: Mapping[str, GgufMatrix]) -> dict[str, str]:
    """Return the types that `--tensor-type` fixes. As in llama-quantize, the first match wins."""
    fixed: dict[str, str] = {}
    for pattern, kind in read_rules(rules).items():
        if not (names := list(filter(pattern.search, matrices))):
            may_be_tied = pattern.search(HEAD) and EMBEDDINGS in matrices
            raise AnyprecError(
                f"--tensor-type {pattern.pattern:.100} matches no matrix that is quantized. Give a "
                f"part of a name in the GGUF file, which are like {list(matrices)[-1]}."
                + (" A head that is tied to the embeddings is token_embd." if may_be_tied else "")
            )
        fitted = {n: fitting_type(kind, matrices[n].shape[-1]) for n in names if n not in fixed}
        if others := [name for name in fitted if fitted[name] != kind]:
            warnings.warn(
                f"{kind} needs rows of a multiple of 256 columns. As in llama-quantize, "
                f"{len(others)} matrices, such as {others[0]}, get {fitted[others[0]]} instead.",
                stacklevel=1,
            )
        fixed |= fitted
    return fixed
