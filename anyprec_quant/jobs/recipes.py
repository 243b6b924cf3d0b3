"""Gather the options of `quantize` from a caller and a TOML recipe, and check them together.

Options that people expect from other tools get advice.
"""

import os
import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from anyprec_quant.calibration.text import Records
from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import read_toml, user_path
from anyprec_quant.formats.output import OutputPath
from anyprec_quant.formats.registry import choose_output
from anyprec_quant.options import DECLARATIONS, Options
from anyprec_quant.source.gguf_inputs import names_gguf

INSTEAD = {
    "bits": "For N bits a weight, use --bpw N. To store every size up to N bits, --parent-bits N.",
    "imatrix": "Give llama.cpp's importance matrix with --importance.",
    "seed": "Use --random-state for the random seed.",
    "outtype": "Give it with --type.",
    "output_tensor_type": "Use --tensor-type, as in '^output=q8_0', or token_embd=q8_0 if tied.",
    "token_embedding_type": "Use --tensor-type, as in token_embd=q8_0.",
}
_TARGETS = {"bpw", "size", "type"}
_GGUF_TYPE = re.compile(r"(i?q\d(_[a-z0-9]{1,3}){1,2},?|b?f16,?)+", re.IGNORECASE)


def refuse_gguf_type(words: Iterable[str]) -> None:
    """For `quantize`, given words that it has no use for. llama-quantize takes a type's name."""
    if name := next(filter(_GGUF_TYPE.fullmatch, words), None):
        raise AnyprecError(
            f"A type such as {name} goes with --type: --type Q4_K_M or, for a folder of several "
            "sizes, --type Q3_K_M,Q4_K_M,Q8_0."
        )


def refuse_gguf(output: str | os.PathLike[str], format: object) -> None:
    """For `export`, which could only round the weights a second time."""
    if str(format).lower() == "gguf" or names_gguf(output):
        raise AnyprecError(
            "export writes no GGUF, since a checkpoint's weights would be rounded twice. Quantize "
            "the original instead: `anyprec quantize MODEL out.gguf`."
        )


def make_options(
    config: str | os.PathLike[str] | None, flags: Mapping[str, Any], output: OutputPath = None
) -> Options:
    """Return the defaults for `output`, overridden by the recipe `config` and then by `flags`."""
    saved = _read_recipe(_find_recipe(config)) if config is not None else {}
    typed = _parse(flags, Path())
    if typed.keys() & _TARGETS or typed.get("compact") is False:
        saved = {key: value for key, value in saved.items() if key not in _TARGETS}
    given = saved | typed
    if len(targets := sorted(given.keys() & _TARGETS)) > 1:
        raise AnyprecError(f"Give only one of --{' and --'.join(targets)}, as each sets the size.")
    options = Options(**given, given=frozenset(given))
    output_type = choose_output(output, options)
    for key, value in given.items():
        formats = DECLARATIONS[key].only_for
        if formats and output_type.format not in formats and value is not False:
            raise _for_another_format(key, formats)
    _check_calibration(options)
    return output_type.settle(options)


def _for_another_format(key: str, formats: tuple[str, ...]) -> AnyprecError:
    flag = f"--{key.replace('_', '-')}"
    if "gguf" in formats:
        cures = "Leave it out", "end OUT in .gguf", "give --type"
        return AnyprecError(f"{flag} is for a GGUF file.", *cures)
    return AnyprecError(
        f"{flag} is for anyprec's own format, and not for a GGUF file, which has one size. Leave "
        "it out, and choose the size with --type, --size or --bpw."
    )


def _check_calibration(options: Options) -> None:
    if isinstance(options.calibration, Path) and not options.calibration.is_file():
        raise AnyprecError(
            f"There is no file {options.calibration} for --calibration. Give builtin, none or a "
            "text file."
        )
    if options.importance and not options.importance.is_file():
        raise AnyprecError(
            f"There is no file {options.importance} for --importance. Check the path."
        )
    if options.importance and options.has_text and not options.improves:
        raise AnyprecError("Give --importance or a --calibration file, not both. Drop one.")
    if options.text_column is not None and not options.has_text:
        raise AnyprecError("--text-column needs a --calibration file. Give one, or drop it.")
    if options.method == "fisher" and options.calibration == "none":
        raise AnyprecError("--method fisher needs text, and --calibration is none. Drop one.")


def _find_recipe(config: str | os.PathLike[str]) -> Path:
    """The file of that name, or else the built-in recipe."""
    if (path := user_path(config)).is_file():
        return path
    package = Path(__file__).resolve().parents[1]
    # In a checkout the first is a link to the second, or without symlinks a text file.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    built_in = {file.stem: file for file in sorted(folder.glob("*.toml"))}
    if config not in built_in:
        raise AnyprecError(
            f"There is no file {path} for --config. Give a TOML recipe's path, or one of "
            f"{', '.join(built_in)}."
        )
    return built_in[str(config)]


def _read_recipe(path: Path) -> dict[str, Any]:
    table = read_toml(path)
    options = {key.replace("-", "_"): value for key, value in table.items()}
    try:
        if sections := [key for key, value in table.items() if isinstance(value, dict)]:
            raise AnyprecError(
                f"a recipe has no sections. Remove [{sections[0]}], and put its keys at the top."
            )
        if len(options) < len(table):
            raise AnyprecError("a key stands twice, with - and with _. Remove one.")
        if not isinstance(given := options.get("calibration", ""), str):
            raise AnyprecError(f"calibration must be builtin, none or one file, not {given!r}.")
        for key in ("calibration", "importance"):
            if isinstance(name := options.get(key), str) and re.search("[\b\t\n\f\r]", name):
                raise AnyprecError(
                    f"TOML took a backslash in {key} for an escape. "
                    "Write a path with / or in single quotes."
                )
        recipe = _parse(options, path.parent)
        for key, value in recipe.items():
            if value and not DECLARATIONS[key].in_recipes:
                raise AnyprecError(f"{key} cannot be set in a recipe. Pass it as a flag.")
    except AnyprecError as error:
        raise AnyprecError(f"{path}: {error}") from None
    return recipe


def _parse(options: Mapping[str, Any], base: Path) -> dict[str, Any]:
    """Check and convert options. None means not given, and relative paths start at `base`."""
    parsed = {}
    for key, value in options.items():
        if key not in DECLARATIONS:
            raise AnyprecError(f"Unknown option {key!r}. {_advice(key, list(DECLARATIONS))}")
        if value is None:
            continue
        value = DECLARATIONS[key].parse(key, value)
        if isinstance(value, Path):
            value = (base / user_path(value)).absolute()
        elif key == "calibration" and not isinstance(value, str):
            value = Records(key, value)
        parsed[key] = value
    return parsed


def _advice(key: str, known: list[str]) -> str:
    if key in ("model", "output", "out"):
        return "The model and the output are the command's arguments."
    if key in INSTEAD:
        return INSTEAD[key]
    if twins := get_close_matches(key[:200].lower(), known, 1, 0.7):
        return f"Did you mean {twins[0]}?"
    return "The options are the flags that `anyprec quantize --help` lists."
