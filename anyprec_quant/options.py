"""The options of `quantize`, each declared once.

Its flag and help, its key in a recipe, its check, what config.json keeps of it, and whether a
broken run may go on after it has changed all come from its field in `Options`.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

from .errors import BadArgument, check_choice, check_integer
from .precision import MAX_BITS, MIN_BITS, Precision, check_bpw, check_size

# The headings of the help, in its order.
SIZE = "Size"
CALIBRATION = "Calibration (running the model on a text, to find the weights that matter)"
ANY_ARCHITECTURE = "GGUF for an architecture that is not built in"
QUALITY = "Better quality"
TENSORS = "What to quantize"
MACHINE = "Loading and hardware"
HEADINGS = (SIZE, CALIBRATION, ANY_ARCHITECTURE, QUALITY, TENSORS, MACHINE, None)

CALIBRATIONS = ("builtin", "none")
METHODS = ("activation", "fisher")
TEXT_FORMATS = "text, JSON Lines, JSON, CSV or Parquet"

# Takes an option's name and a value, and returns the value as `Options` holds it.
Parser = Callable[[str, Any], Any]


class Stored(Enum):
    """When the recipe in config.json lists an option."""

    ALWAYS = auto()
    IF_SET = auto()
    IF_COMPACT = auto()
    NEVER = auto()


@dataclass(frozen=True)
class Declaration:
    """All that is known of an option, but for its name, type and default."""

    parse: Parser
    heading: str | None
    metavar: str | None
    help: str
    shown_default: str = ""
    stored: Stored = Stored.IF_SET
    changes_result: bool = True
    """If so, a broken run starts afresh once it has changed."""
    only_for: tuple[str, ...] = ()
    """The formats that take it, unless all do."""
    in_recipes: bool = True
    """Recipes get passed around, so none may run code or send work elsewhere unasked."""


def option(default: Any, *declaration: Any, **more: Any) -> Any:
    """Return a field of `Options`. The other arguments are those of `Declaration`."""
    return field(default=default, metadata={"declaration": Declaration(*declaration, **more)})


def _integer(lowest: int, highest: int = 2**31) -> Parser:
    return partial(check_integer, lowest=lowest, highest=highest)


def _choice(*choices: str) -> Parser:
    return partial(check_choice, choices=choices)


def _boolean(name: str, value: Any) -> bool:
    if isinstance(value, Integral) and value in (0, 1):
        return bool(value)
    raise BadArgument(name, f"must be true or false, not {value!r}.")


def _globs(name: str, value: Any) -> tuple[str, ...]:
    globs = [value] if isinstance(value, str) else value
    if isinstance(globs, Sequence) and all(isinstance(glob, str) for glob in globs):
        return tuple(globs)
    raise BadArgument(name, f"must be a glob or a list of globs, not {value!r}.")


def _types(name: str, value: Any) -> tuple[str, ...]:
    """Take names in any case, in a list or parted by commas. The GGUF output knows which exist."""
    texts = [value] if isinstance(value, str) else value
    if isinstance(texts, Sequence) and all(isinstance(text, str) for text in texts):
        names = re.findall(r"[^\s,;]+", " ".join(texts).upper())
        if names:
            return tuple(dict.fromkeys(names))
    raise BadArgument(name, f"must be a name such as Q4_K_M, or several, not {value!r}.")


def _tensor_types(name: str, value: Any) -> tuple[str, ...]:
    rules = [value] if isinstance(value, str) else value
    if isinstance(rules, Mapping):
        rules = [f"{pattern}={kind}" for pattern, kind in rules.items()]
    if isinstance(rules, Sequence) and all(isinstance(rule, str) for rule in rules):
        return tuple(rules)
    raise BadArgument(name, f"must be like ffn_down=q8_0, or a list of such, not {value!r}.")


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise BadArgument(name, f"must be text, not {value!r}.")
    return value


def _column(name: str, value: Any) -> str:
    if not _text(name, value).strip():
        raise BadArgument(name, f"must be the name of a column, not {value!r}.")
    return value


def _model(name: str, value: Any) -> str:
    return _text(name, os.fspath(value) if isinstance(value, os.PathLike) else value)


def _path(name: str, value: Any) -> Path:
    return Path(_model(name, value))


def _calibration(name: str, value: Any) -> str | Path | Iterable[Any]:
    if not isinstance(value, str | os.PathLike):
        return value  # Records from Python, which are checked as they are read.
    return value if value in CALIBRATIONS else _path(name, value)


_CHECKPOINTS = ("plain", "compact")
_ALWAYS: dict[str, Any] = {"stored": Stored.ALWAYS}
_IF_COMPACT: dict[str, Any] = {"stored": Stored.IF_COMPACT}
_ONLY_HOW: dict[str, Any] = {"stored": Stored.NEVER, "changes_result": False}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Every option of `quantize`, in the order in which config.json lists them."""

    seed_bits: int = option(
        3,
        _integer(MIN_BITS, MAX_BITS),
        QUALITY,
        "N",
        "The fewest bits that a weight can run at, from 2. Not for GGUF.",
        "3 for plain, 2 for compact",
        only_for=_CHECKPOINTS,
        **_ALWAYS,
    )
    parent_bits: int = option(
        8,
        _integer(MIN_BITS, MAX_BITS),
        QUALITY,
        "N",
        "The most bits stored for a weight, up to 8. Not for GGUF.",
        "8",
        only_for=_CHECKPOINTS,
        **_ALWAYS,
    )
    solver: str = option(
        "lloyd",
        _choice("lloyd", "exact"),
        QUALITY,
        "lloyd|exact",
        "The k-means that chooses the values to round to. exact is slower, and finds better ones. "
        "Not for GGUF.",
        "lloyd",
        only_for=_CHECKPOINTS,
        **_ALWAYS,
    )
    calibration: str | Path | Iterable[Any] = option(
        "builtin",
        _calibration,
        CALIBRATION,
        "builtin|none|FILE",
        f"The text. A FILE is {TEXT_FORMATS}. none is the quickest, and loses the most.",
        "builtin",
        **_ALWAYS,
    )
    method: str = option(
        "activation",
        _choice(*METHODS),
        CALIBRATION,
        "|".join(METHODS),
        "For a plain checkpoint: rate each weight by the size of its inputs, or by its gradients, "
        "which is slower.",
        "activation",
        **_ALWAYS,
    )
    samples: int | None = option(
        None,
        _integer(1),
        CALIBRATION,
        "N",
        "Use at most this many pieces of the text. Fewer is quicker.",
        "up to 16,384 tokens' worth",
        **_ALWAYS,
    )
    seq_len: int | None = option(
        None,
        _integer(2),
        CALIBRATION,
        "N",
        "Tokens in each piece.",
        "512; 256 for compact, GGUF and fisher",
        **_ALWAYS,
    )
    importance: Path | None = option(
        None,
        _path,
        CALIBRATION,
        "FILE",
        "Skip calibration, and use what `anyprec calibrate` saved or, for GGUF, llama.cpp's "
        "importance matrix.",
        **_ALWAYS,
    )
    refine: bool = option(
        False,
        _boolean,
        QUALITY,
        None,
        "Round the weights again, so that their errors cancel. It is slow, and helps the small "
        "sizes most.",
        "off",
        **_ALWAYS,
    )
    distill: bool = option(
        False,
        _boolean,
        QUALITY,
        None,
        "Train the small sizes to imitate the original. Slower than --refine. Not for GGUF.",
        "off",
        only_for=_CHECKPOINTS,
        **_ALWAYS,
    )
    include: tuple[str, ...] = option(
        (),
        _globs,
        TENSORS,
        "GLOB",
        "Quantize only the tensors whose names match, such as '*.mlp.*'. Repeatable.",
        **_ALWAYS,
    )
    exclude: tuple[str, ...] = option(
        (),
        _globs,
        TENSORS,
        "GLOB",
        "Keep the tensors that match unquantized. Repeatable.",
        **_ALWAYS,
    )
    random_state: int = option(
        0, _integer(0, 2**63 - 1), None, "N", "The random seed.", "0", **_ALWAYS
    )
    type: tuple[str, ...] = option(
        (),
        _types,
        SIZE,
        "NAMES",
        "For GGUF: the size that llama.cpp's name stands for, from IQ2_XXS to Q8_0, or BF16. With "
        "a folder as OUT, a set to publish: Q3_K_M,Q4_K_M,Q8_0.",
        "Q4_K_M, if OUT ends in .gguf",
        only_for=("gguf",),
    )
    tensor_type: tuple[str, ...] = option(
        (),
        _tensor_types,
        TENSORS,
        "PATTERN=TYPE",
        "For GGUF: fix the type of the tensors that match, as in ffn_down=q8_0. The others share "
        "the rest of the size. Repeatable.",
        only_for=("gguf",),
    )
    split_max_size: int | None = option(
        None,
        lambda name, value: check_size(value, name),
        None,
        "SIZE",
        "In a GGUF set, split a file that is larger than this into parts.",
        "50GB",
        only_for=("gguf",),
    )
    text_column: str | None = option(
        None,
        _column,
        CALIBRATION,
        "NAME",
        "The column or field of that file that holds the text.",
        "found by its name",
    )
    compact: bool = option(
        False,
        _boolean,
        SIZE,
        None,
        "Or write a compact checkpoint with every size from 2 to 8 bits.",
        only_for=_CHECKPOINTS,
        **_IF_COMPACT,
    )
    embeddings: bool = option(
        True,
        _boolean,
        TENSORS,
        None,
        "For compact and GGUF: quantize the embeddings and the output layer too.",
        "on",
        **_IF_COMPACT,
    )
    bpw: float | None = option(
        None,
        lambda _, value: check_bpw(value),
        SIZE,
        "X",
        "Or give the average bits a weight. Start with 5: the original usually has 16, and Q4_K_M "
        "has about 4.9.",
        **_IF_COMPACT,
    )
    size: int | None = option(
        None,
        lambda _, value: check_size(value),
        SIZE,
        "SIZE",
        "Or the size on disk, such as 4GB or 600MB.",
        **_IF_COMPACT,
    )
    fold: bool = option(
        False,
        _boolean,
        QUALITY,
        None,
        "For GGUF: rescale the columns, for a better file that no LoRA adapter fits.",
        "off",
        only_for=("gguf",),
    )
    reference: str | None = option(
        None,
        _model,
        ANY_ARCHITECTURE,
        "MODEL",
        "If MODEL is a 16-bit GGUF file: the folder or Hugging Face id that it was converted from, "
        "which calibration and the check run.",
        stored=Stored.NEVER,
        only_for=("gguf",),
        in_recipes=False,
    )
    converter: Path | None = option(
        None,
        _path,
        ANY_ARCHITECTURE,
        "PATH",
        "Your copy of llama.cpp's source, or its convert_hf_to_gguf.py. That is run first, and "
        "what it writes is quantized.",
        stored=Stored.NEVER,
        only_for=("gguf",),
        in_recipes=False,
    )
    revision: str | None = option(
        None,
        _text,
        MACHINE,
        "REV",
        "The branch, tag or commit of a Hugging Face id.",
        "main",
        **_ONLY_HOW,  # Another commit has other files, by which staging knows.
    )
    trust_remote_code: bool = option(
        False,
        _boolean,
        MACHINE,
        None,
        "Run the Python code that comes with the model. Read that code first.",
        stored=Stored.NEVER,
        in_recipes=False,
    )
    device: str | None = option(
        None,
        _text,
        MACHINE,
        "DEVICE",
        "Where to run the model, such as cpu, cuda or mps.",
        "cuda if there is such a GPU, else cpu",
        stored=Stored.NEVER,
    )
    workers: int | None = option(
        None,
        _integer(1, 4096),
        MACHINE,
        "N",
        "Processes that quantize.",
        "one for each core",
        **_ONLY_HOW,
    )
    scheduler: str | None = option(
        None,
        _text,
        MACHINE,
        "ADDRESS",
        "Quantize on this Dask cluster instead.",
        in_recipes=False,
        **_ONLY_HOW,
    )
    dry_run: bool = option(
        False,
        _boolean,
        None,
        None,
        "Only show the sizes. It downloads no weights and writes nothing.",
        **_ONLY_HOW,
    )
    check: bool | None = option(
        None,
        _boolean,
        None,
        None,
        "End by measuring how close the result is to the original.",
        "on for compact and GGUF, unless --calibration is none",
        **_ONLY_HOW,
    )
    overwrite: bool = option(
        False, _boolean, None, None, "Replace OUT, if anyprec wrote it.", **_ONLY_HOW
    )

    given: frozenset[str] = field(default=frozenset(), compare=False)
    """The names of those that the caller or a recipe set."""

    @property
    def target(self) -> Precision:
        """The one size to write, if there is one."""
        return Precision.of(None, self.bpw, self.size)

    @property
    def has_text(self) -> bool:
        """Whether the calibration text is the user's own."""
        return not isinstance(self.calibration, str)

    @property
    def calibrates(self) -> bool:
        """Whether importances are to be measured."""
        return self.importance is None and (self.has_text or self.calibration != "none")

    @property
    def has_importances(self) -> bool:
        return self.calibrates or self.importance is not None

    @property
    def improves(self) -> bool:
        """Whether refinement or distillation follows the clustering."""
        return self.refine or self.distill

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.calibration, self.importance) if isinstance(path, Path)]

    def to_recipe(self) -> dict[str, Any]:
        """Return what config.json keeps of them."""

        def is_stored(name: str, stored: Stored) -> bool:
            if stored is Stored.IF_SET:
                return bool(getattr(self, name))
            return self.compact if stored is Stored.IF_COMPACT else stored is Stored.ALWAYS

        kept = (name for name, each in DECLARATIONS.items() if is_stored(name, each.stored))
        return {name: self._as_json(name) for name in kept}

    def resume_key(self) -> dict[str, Any]:
        """Return the values that a broken run must share with this one, for its work to be kept."""
        decisive = (name for name, each in DECLARATIONS.items() if each.changes_result)
        return {name: self._as_json(name) for name in decisive}

    def _as_json(self, name: str) -> Any:
        """A path is private, so a file or a user's text stands as just "file"."""
        value = getattr(self, name)
        if isinstance(value, Path) or (name == "calibration" and self.has_text):
            return "file"
        return list(value) if isinstance(value, tuple) else value


DECLARATIONS: dict[str, Declaration] = {
    each.name: each.metadata["declaration"] for each in fields(Options) if each.metadata
}
