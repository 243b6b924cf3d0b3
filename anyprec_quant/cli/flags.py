"""The flags that several commands share, and how what was typed becomes a job's arguments.

The jobs' modules are imported late, since `--help` must not wait for NumPy.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import Parameter
from itertools import pairwise
from typing import Annotated, Any, get_args, get_type_hints

from typer import Argument, Context, Exit, Option
from typer.core import TyperCommand

from anyprec_quant.errors import AnyprecError, BadArgument
from anyprec_quant.options import DECLARATIONS, HEADINGS, MACHINE, SIZE, Options

# The headings of the help, beside those of `Options`.
FORMAT = "Format"
TEXT = "The text to score"
PROMPT = "The prompt"
SAMPLING = "Choosing tokens"
NETWORK = "Network"
LIMITS = "Limits"

_TAKE_SEVERAL = ("evaluate", "generate")
_WIDEST_FLAG = 20  # The help of a longer one starts on the next line.
_FOR_SEVERAL = {"export": "Run it once for each", "chat": "Start with one, and switch in the chat"}
# Other tools' flags, and the argument that a command must have for the advice on them to hold.
_MEANT = {
    "--bits": "parent_bits",
    "--imatrix": "importance",
    "--seed": "random_state",
    "--outtype": "type",
    "--output-tensor-type": "tensor_type",
    "--token-embedding-type": "tensor_type",
}


def flag(
    heading: str | None, metavar: str | None, help: str, default: str = "", *, name: str = ""
) -> Any:
    """Return a flag listed under `heading`. Its `default` is only shown, as the job holds it."""
    names = [name] if name else []
    text = f"{help}  [default: {default}]" if default else help
    return Option(*names, metavar=metavar, help=text, rich_help_panel=heading)


def declared_flag(name: str) -> Any:
    """Return the flag for one of `Options`. One that a recipe can switch on has a `--no-` form."""
    declared = DECLARATIONS[name]
    spelling = f"--{name.replace('_', '-')}"
    if declared.metavar is None and declared.in_recipes:
        spelling += f"/--no-{spelling[2:]}"
    texts = declared.metavar, declared.help, declared.shown_default
    return flag(declared.heading, *texts, name=spelling)


def option_parameters() -> list[Parameter]:
    """Return a parameter for each of `Options`, as typer reads them, in the order of the help."""
    hints = get_type_hints(Options)

    def parameter(name: str) -> Parameter:
        held = get_args(hints[name]) or (hints[name],)
        typed: Any = next((kind for kind in (bool, int) if kind in held), str)
        if DECLARATIONS[name].metavar == "SIZE":
            typed = str
        if name in ("bpw", "size") or ... in held:  # So that a second value is not lost.
            typed = list[str]
        annotation = Annotated[typed | None, declared_flag(name)]
        return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)

    names = sorted(DECLARATIONS, key=lambda name: HEADINGS.index(DECLARATIONS[name].heading))
    return list(map(parameter, names))


Model = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="The original: a Hugging Face id or a folder of safetensors. Or a LoRA adapter, alone "
        "or as BASE+ADAPTER. For a GGUF output, also a 16-bit GGUF file, as a path or as "
        "OWNER/NAME/FILE.gguf.",
    ),
]
Checkpoint = Annotated[
    str,
    Argument(
        metavar="CHECKPOINT", help="A folder that `anyprec quantize` wrote, or its Hugging Face id."
    ),
]
Runnable = Annotated[
    str,
    Argument(
        metavar="CHECKPOINT",
        help="A model's folder or Hugging Face id, quantized or not. For a GGUF file, use "
        "llama.cpp or Ollama.",
    ),
]
Inspected = Annotated[
    str,
    Argument(
        metavar="CHECKPOINT",
        help="A folder that `anyprec quantize` wrote, its Hugging Face id, or any GGUF file.",
    ),
]
OutputFolder = Annotated[str, Argument(metavar="OUT", help="The folder to write.")]

TextColumn = Annotated[str | None, declared_flag("text_column")]
Samples = Annotated[int | None, declared_flag("samples")]
SeqLen = Annotated[int | None, declared_flag("seq_len")]
Method = Annotated[str | None, declared_flag("method")]
Revision = Annotated[str | None, declared_flag("revision")]
Device = Annotated[str | None, declared_flag("device")]
RunDevice = Annotated[
    str | None, flag(MACHINE, "DEVICE", DECLARATIONS["device"].help, "cpu", name="--device")
]
DTYPES = "bfloat16|float16|float32"
Dtype = Annotated[
    str | None,
    flag(
        MACHINE,
        DTYPES,
        "The floats to compute in.",
        "bfloat16, or the original's",
    ),
]
Threads = Annotated[int | None, flag(MACHINE, "N", "CPU threads to use.", "one for each free core")]
TrustRemoteCode = Annotated[bool, declared_flag("trust_remote_code")]

Overwrite = Annotated[bool | None, declared_flag("overwrite")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]

System = Annotated[str | None, flag(PROMPT, "TEXT", "The system prompt.")]
Reasoning = Annotated[
    bool | None, flag(PROMPT, None, "Let a reasoning model think before it answers.", "the model's")
]

TEMPERATURE = "Higher is more varied. 0 always takes the likeliest token."
TopP = Annotated[
    float | None,
    flag(
        SAMPLING,
        "P",
        "Sample from the likeliest tokens that add up to this probability.",
        "the model's",
    ),
]
TopK = Annotated[
    int | None,
    flag(SAMPLING, "N", "Sample from the N likeliest tokens. 0 is all.", "the model's, else 50"),
]
RepetitionPenalty = Annotated[
    float | None, flag(SAMPLING, "X", "Above 1, the model repeats itself less.", "the model's")
]
RandomState = Annotated[
    int | None, flag(SAMPLING, "N", "The random seed, to repeat a text on this machine.", "0")
]

# Each is a list, so that a second value is refused where one is taken, and not silently kept.
_BPW = "For a compact checkpoint: average bits a weight, such as 4.5."
_SIZE = "For a compact checkpoint: the size of the weights, such as 4GB."
_BITS = "For a plain checkpoint, or a full --compact one: this many bits for every weight."
Bpw = Annotated[list[str] | None, flag(SIZE, "X", _BPW)]
Size = Annotated[list[str] | None, flag(SIZE, "SIZE", _SIZE, name="--size")]
Bits = Annotated[list[str] | None, flag(SIZE, "N", _BITS)]
SeveralBpw = Annotated[list[str] | None, flag(SIZE, "X", f"{_BPW} Or several: 3.5,5.")]
SeveralSizes = Annotated[
    list[str] | None, flag(SIZE, "SIZE", f"{_SIZE} Or several: 3GB,4GB.", name="--size")
]
SeveralBits = Annotated[list[str] | None, flag(SIZE, "N", f"{_BITS} Or several: 3,8.")]


class Command(TyperCommand):
    """A command with headings in its help, and advice for other tools' flags."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """List the flags by heading, which typer itself does only when it draws them in boxes."""
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            fallback = "Arguments" if parameter.param_type_name == "argument" else "Options"
            heading = getattr(parameter, "rich_help_panel", None) or fallback
            if row := parameter.get_help_record(ctx):
                sections.setdefault(heading, []).append(row)
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=_WIDEST_FLAG)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse, and give our advice where typer's would mislead: `--seed-bits` for `--seed`."""
        typed = list(args)  # The parser uses them up.
        try:
            return super().parse_args(ctx, args)
        except Exit:  # After --help.
            raise
        except Exception as error:  # Its class is click's, or that of typer's own copy of click.
            from anyprec_quant.jobs.recipes import INSTEAD, refuse_gguf_type

            flag = getattr(error, "option_name", "")
            if _MEANT.get(flag) in {p.name for p in self.params}:
                advice = INSTEAD[flag[2:].replace("-", "_")]
                raise AnyprecError(f"{self.name} has no {flag}. {advice}") from None
            if self.name == "quantize":
                refuse_gguf_type(word for last, word in pairwise(["", *typed]) if last != "--type")
            raise


@contextmanager
def job_arguments(context: Context) -> Iterator[dict[str, Any]]:
    """Yield the arguments for a command's job: only those typed, so the job's defaults hold."""
    name = context.command.name or ""
    given = {key: value for key, value in context.params.items() if value not in (None, ())}
    given.pop("json", None)
    if name == "quantize":
        from anyprec_quant.jobs.recipes import refuse_gguf_type

        refuse_gguf_type([*given.get("bpw", ()), *given.get("size", ())])
    try:
        for key, split in (("bits", _widths), ("bpw", _mixes), ("size", _sizes)):
            if key in given:
                values = [value for text in given[key] for value in split(text)]
                given[key] = values if name in _TAKE_SEVERAL else _one(name, key, values)
        yield given
    except BadArgument as error:
        if error.argument not in given:
            raise
        # A job names a bad argument as Python does. Here the user typed it as a flag.
        raise BadArgument(f"--{error.argument.replace('_', '-')}", error.requirement) from None


def number(text: str) -> int | float | str:
    """Return the number that the text spells, or else the text, for the job to refuse."""
    if not re.fullmatch(r"[-+]?(\d{1,9}\.?\d{0,20}|\.\d{1,20})", text := text.strip(), re.ASCII):
        return text
    return int(float(text)) if float(text).is_integer() else float(text)


def _widths(text: str) -> list[int | float | str]:
    widths = [number(part) for part in text.split(",")]
    if any(isinstance(width, str) for width in widths):
        raise BadArgument(
            "bits", f"must be a number such as 4, or several such as 3,8, not {text!r}."
        )
    return widths


def _mixes(text: str) -> list[float | str]:
    if pair := re.fullmatch(r"\s*(\d+),(\d+)\s*", text):  # It may be a decimal comma.
        whole, rest = pair.groups()
        raise BadArgument(
            "bpw",
            f"must have a decimal point, since {whole},{rest} could be one number or two. "
            f"Write {whole}.{rest}, or {whole}.0,{rest}.0.",
        )
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return [text]  # For the job to refuse.


def _sizes(text: str) -> list[str]:
    """Split at each comma after a unit or five digits. The job refuses 1,5GB and 1,500MB."""
    return re.split(r"(?:(?<=[A-Za-z])|(?<=\d{5}))\s*,\s*", text)


def _one(command: str, key: str, values: list[Any]) -> Any:
    if len(set(values)) > 1:
        cure = _FOR_SEVERAL.get(command, "Give the largest")
        given = " and ".join(map(str, values))
        raise AnyprecError(f"{command} takes one --{key}, and got {given}. {cure}.")
    return values[0]
