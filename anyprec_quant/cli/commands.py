"""The commands. Each hands its flags to the function of the same name, and prints the result.

Their parameters declare the flags, and their docstrings are their help. A paragraph that starts
with \\b is printed line for line. The package imports a function only when it is called, which
keeps `--help` quick. Those that run a model are in `running_commands.py`.
"""

from inspect import Signature, signature
from typing import Annotated, Any

import typer
from typer import Argument, Context, Option

import anyprec_quant
from anyprec_quant.options import CALIBRATION, DECLARATIONS, TEXT_FORMATS

from . import flags, reports
from .evaluation_report import evaluated
from .flags import Command, flag, job_arguments
from .running_commands import chat, generate, serve

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"anyprec {version('anyprec-quant')}")
        raise typer.Exit


@app.callback()
def anyprec(
    _: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Make a Hugging Face LLM several times smaller, on a CPU.

    The result is a GGUF file for Ollama and llama.cpp, or a folder (a "checkpoint") that anyprec
    runs at several sizes. `anyprec COMMAND --help` explains each command.

    \b
    Examples:
      anyprec quantize HuggingFaceTB/SmolLM2-1.7B-Instruct smol.gguf --size 1GB
      anyprec quantize HuggingFaceTB/SmolLM2-1.7B-Instruct out/smol --bpw 5
      anyprec chat out/smol
    """


def _with_every_option(command: Any) -> Any:
    """Show typer a flag for each of `Options`, in the place of the command's `**options`."""
    context, model, output, *own, _ = signature(command).parameters.values()
    command.__signature__ = Signature([context, model, output, *flags.option_parameters(), *own])
    return command


@app.command(cls=Command)
@_with_every_option
def quantize(
    context: Context,
    model: flags.Model,
    output: Annotated[
        str | None,
        Argument(metavar="OUT", help="The folder to write, or a file whose name ends in .gguf."),
    ] = None,
    *,
    config: Annotated[
        str | None,
        flag(
            None,
            "RECIPE",
            "Take flags from a TOML file, or from a built-in recipe: best, small, data-free or "
            "any-precision-llm. Flags that you type override it.",
        ),
    ] = None,
    json: flags.Json = False,
    **options: Any,
) -> None:
    """Make a model smaller, as a GGUF file or an anyprec checkpoint.

    OUT and the flags choose one of four outputs:

    \b
    GGUF     OUT ends in .gguf. Pick it for Ollama, llama.cpp, a GPU or a Mac.
             It has one size: --type, --bpw, --size, that of a name such as
             model-Q8_0.gguf, or else that of Q4_K_M.
    GGUF set OUT is a folder, with --type. Pick it to publish: it gets a file
             of each type, Modelfiles, and a model card with their quality.
    compact  OUT is a folder, with --bpw, --size or --compact. Pick it to chat
             or serve on a CPU. It runs at that size and at any smaller one.
    plain    OUT is a folder, with none of those flags. Pick it for
             research on Any-Precision LLM, whose method it follows. It runs at
             3 to 8 bits, and is larger than a compact checkpoint.

    If a run is interrupted, the same command resumes it.

    \b
    Examples of the four, and of a GGUF file as MODEL:
      anyprec quantize HuggingFaceTB/SmolLM2-1.7B-Instruct smol.gguf --size 1GB
      anyprec quantize ORG/MODEL MODEL-GGUF --type Q3_K_M,Q4_K_M,Q8_0
      anyprec quantize HuggingFaceTB/SmolLM2-1.7B-Instruct out/smol --bpw 5
      anyprec quantize HuggingFaceTB/SmolLM2-1.7B-Instruct out/plain
      anyprec quantize big-BF16.gguf small.gguf --reference ORG/MODEL
    """
    with job_arguments(context) as arguments:
        report: Any = anyprec_quant.quantize(**arguments)
    print(reports.as_json(report) if json else reports.quantized(report, model, output))


# Here, since the help lists the commands in the order in which they are added.
for running in (chat, serve, generate):
    app.command(cls=Command)(running)


@app.command(cls=Command)
def evaluate(
    context: Context,
    checkpoint: Annotated[
        list[str],
        Argument(
            metavar="CHECKPOINT...",
            help="One or more, all of one original: a GGUF file, a folder of them, or a model's "
            "folder or Hugging Face id, quantized or not.",
        ),
    ],
    bpw: flags.SeveralBpw = None,
    size: flags.SeveralSizes = None,
    bits: flags.SeveralBits = None,
    text: Annotated[
        str | None,
        flag(
            flags.TEXT,
            "FILE",
            f"Your own {TEXT_FORMATS}. Use one that you did not calibrate on.",
            "a short built-in text",
        ),
    ] = None,
    text_column: Annotated[
        str | None, flag(flags.TEXT, "NAME", DECLARATIONS["text_column"].help, "found by its name")
    ] = None,
    samples: Annotated[
        int | None, flag(flags.TEXT, "N", "Use at most this many pieces of the text.", "all")
    ] = None,
    seq_len: Annotated[int | None, flag(flags.TEXT, "N", "Tokens in each piece.", "512")] = None,
    revision: flags.Revision = None,
    trust_remote_code: flags.TrustRemoteCode = False,
    device: flags.Device = None,
    reference: Annotated[
        str | None,
        flag(
            None,
            "MODEL|none",
            "The original to compare with. none measures only a causal model's perplexity, and is "
            "not for a GGUF file.",
            "the Hugging Face id that it was made from, if any",
        ),
    ] = None,
    plot: Annotated[
        str | None, Option(metavar="FILE", help="Draw quality against size: .png, .svg or .pdf.")
    ] = None,
    json: flags.Json = False,
) -> None:
    """Measure the quality of files or sizes against the original.

    The main figure is the KL divergence: how far the model's predictions of the next token have
    moved from the original's. 0 is no change, below 0.06 the loss is small, and above 0.2 the
    model is much worse. An embedder is scored by the cosine of its vectors instead, and a
    classifier by its labels. Unless a flag names sizes, it scores a range of those that the
    checkpoint holds. Several files and checkpoints share one table and one plot.

    \b
    Examples:
      anyprec evaluate out/smol
      anyprec evaluate out/smol --bpw 3.5,4.5 --text README.md
      anyprec evaluate smol.gguf
      anyprec evaluate smol.gguf theirs.gguf out/smol --plot quality.png
    """
    with job_arguments(context) as arguments:
        evaluation = anyprec_quant.evaluate(**arguments)
    print(reports.as_json(evaluation) if json else evaluated(evaluation))


@app.command(cls=Command)
def inspect(
    context: Context,
    checkpoint: flags.Inspected,
    revision: flags.Revision = None,
    verify: Annotated[
        bool | None,
        Option("--verify", help="Look for damage: check every tensor against its checksum."),
    ] = None,
    json: flags.Json = False,
) -> None:
    """Show what a checkpoint or a GGUF file holds.

    For a checkpoint, it lists the sizes that it runs at, and the memory that each needs. For a GGUF
    file, it lists the tensors' types. It does not run the model.

    \b
    Examples:
      anyprec inspect out/smol --verify
      anyprec inspect smol.gguf
    """
    with job_arguments(context) as arguments:
        summary = anyprec_quant.inspect(**arguments)
    print(reports.as_json(summary) if json else reports.inspected(summary))


@app.command(cls=Command)
def export(
    context: Context,
    checkpoint: flags.Checkpoint,
    output: flags.OutputFolder,
    bpw: flags.Bpw = None,
    size: flags.Size = None,
    bits: flags.Bits = None,
    format: Annotated[
        str | None,
        flag(flags.FORMAT, "anyprec|dense|any-precision-llm", "What to write.", "anyprec"),
    ] = None,
    dtype: Annotated[
        str | None,
        flag(flags.FORMAT, flags.DTYPES, "For dense: the floats to store.", "the original's"),
    ] = None,
    revision: flags.Revision = None,
    overwrite: flags.Overwrite = None,
) -> None:
    """Save a smaller copy of a checkpoint, or convert its format.

    Nothing is quantized again, and with no size the copy has the largest. For GGUF, run `anyprec
    quantize` on the original instead. --format is one of:

    \b
    anyprec            A checkpoint with this size and the smaller ones.
    dense              Ordinary floats, which transformers loads without
                       anyprec. It is as large as an unquantized model.
    any-precision-llm  For that project's CUDA kernels, from a plain checkpoint.

    \b
    Examples:
      anyprec export out/smol out/900mb --size 900MB
      anyprec export out/plain out/up-to-4 --bits 4
      anyprec export out/smol out/dense --format dense
    """
    with job_arguments(context) as arguments:
        path = anyprec_quant.export(**arguments)
    print(f"Wrote {path}")


@app.command(cls=Command)
def calibrate(
    context: Context,
    model: flags.Model,
    output: Annotated[
        str,
        Argument(
            metavar="OUT",
            help="The file to write. A name that ends in .gguf gets llama.cpp's importance matrix.",
        ),
    ],
    compact: Annotated[
        bool | None,
        flag(
            CALIBRATION,
            None,
            "Also measure what compact checkpoints and GGUF files need.",
            "off",
        ),
    ] = None,
    text: Annotated[
        str | None,
        flag(CALIBRATION, "FILE", f"Your own {TEXT_FORMATS}.", "a built-in text"),
    ] = None,
    text_column: flags.TextColumn = None,
    samples: flags.Samples = None,
    seq_len: flags.SeqLen = None,
    method: flags.Method = None,
    reference: Annotated[
        str | None,
        flag(
            CALIBRATION, "MODEL", "If MODEL is a GGUF file: the model that it was converted from."
        ),
    ] = None,
    revision: flags.Revision = None,
    trust_remote_code: flags.TrustRemoteCode = False,
    device: flags.Device = None,
    overwrite: flags.Overwrite = None,
    json: flags.Json = False,
) -> None:
    """Save which weights matter most, to reuse in `quantize`.

    `anyprec quantize` measures this by itself. Save it to quantize one model several times without
    measuring again. Or write an importance matrix, for `llama-quantize --imatrix`.

    \b
    Examples:
      anyprec calibrate HuggingFaceTB/SmolLM2-1.7B-Instruct smol.imp --compact
      anyprec quantize HuggingFaceTB/SmolLM2-1.7B-Instruct smol-6.gguf \\
          --importance smol.imp --bpw 6
      anyprec calibrate HuggingFaceTB/SmolLM2-1.7B-Instruct imatrix.gguf
    """
    with job_arguments(context) as arguments:
        report = anyprec_quant.calibrate(**arguments)
    print(reports.as_json(report) if json else reports.calibrated(report, output))
