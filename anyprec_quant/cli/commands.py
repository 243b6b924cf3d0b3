"""The commands. Each hands its flags to the function of the same name, and prints the result."""

from typing import Annotated, Any

import typer
from typer import Argument, Option

import anyprec_quant

from . import flags, reports

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _call(name: str, parameters: dict[str, Any]) -> Any:
    """Call a job with the flags that were given, so that defaults live in the job alone."""
    given = {key: value for key, value in parameters.items() if value is not None and key != "json"}
    try:
        return getattr(anyprec_quant, name)(**given)
    except anyprec_quant.AnyprecError as error:
        # A job names a bad argument as Python does. Here the user typed it as a flag.
        argument, _, problem = str(error).partition(" must ")
        if argument in given:
            error.args = (f"--{argument.replace('_', '-')} must {problem}",)
        raise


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
    """Quantize an LLM once, on a CPU, and run it at every width from 3 to 8 bits."""


@app.command()
def quantize(
    model: flags.Model,
    output: flags.OutputFolder,
    compact: Annotated[
        bool | None, Option(help="Write a smaller, better file that can be cut to any size.")
    ] = None,
    bpw: Annotated[
        float | None, Option(metavar="X", help="Write just this many bits a weight, compact.")
    ] = None,
    size: Annotated[
        str | None,
        Option("--size", metavar="SIZE", help="Write just this size, such as 4GB, compact."),
    ] = None,
    embeddings: Annotated[
        bool | None,
        Option(help="With --compact: quantize the embeddings and the head.  [default: embeddings]"),
    ] = None,
    seed_bits: Annotated[
        int | None,
        Option(metavar="N", help="The narrowest width, from 2.  [default: 3; compact 2]"),
    ] = None,
    parent_bits: Annotated[
        int | None, Option(metavar="N", help="The widest, up to 8.  [default: 8]")
    ] = None,
    solver: Annotated[
        str | None,
        Option(metavar="lloyd|exact", help="exact is slower, with less error.  [default: lloyd]"),
    ] = None,
    calibration: Annotated[
        str | None,
        Option(
            metavar="builtin|none|FILE",
            help="The text that decides which weights matter.  [default: builtin]",
        ),
    ] = None,
    text_column: flags.TextColumn = None,
    method: flags.Method = None,
    samples: flags.Samples = None,
    seq_len: flags.SeqLen = None,
    importance: Annotated[
        str | None, Option(metavar="PATH", help="Use saved importances instead of calibrating.")
    ] = None,
    refine: Annotated[
        bool | None, Option(help="Choose the codes again with error feedback. Slower, better.")
    ] = None,
    distill: Annotated[
        bool | None, Option(help="Train the narrow widths' codebooks. Slower still, better.")
    ] = None,
    include: Annotated[
        list[str] | None,
        Option(metavar="GLOB", help="Quantize only the weights that match. Repeatable."),
    ] = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="GLOB", help="Copy the weights that match. Repeatable.")
    ] = None,
    config: Annotated[
        str | None,
        Option(metavar="RECIPE", help="A TOML file whose keys are these flags. Flags win."),
    ] = None,
    revision: flags.Revision = None,
    random_state: flags.RandomState = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Processes to use.  [default: the usable cores]")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Send the work to this Dask cluster.")
    ] = None,
    device: flags.Device = None,
    trust_remote_code: flags.TrustRemoteCode = False,
    dry_run: Annotated[
        bool | None, Option(help="Give the plan and the sizes, and write nothing.")
    ] = None,
    overwrite: flags.Overwrite = None,
    json: flags.Json = False,
) -> None:
    """Turn a model into one checkpoint that runs at every width.

    After an interruption, the same command goes on from the last finished shard.
    """
    report = _call("quantize", locals())
    print(reports.as_json(report) if json else reports.quantized(report, output))


@app.command()
def calibrate(
    model: flags.Model,
    output: Annotated[str, Argument(metavar="OUT", help="The safetensors file to write.")],
    text: Annotated[
        str | None,
        Option(metavar="FILE", help="Text, JSON Lines, JSON, CSV or Parquet.  [default: built in]"),
    ] = None,
    text_column: flags.TextColumn = None,
    method: flags.Method = None,
    compact: Annotated[
        bool | None, Option(help="Also measure what `quantize --compact` needs.")
    ] = None,
    samples: flags.Samples = None,
    seq_len: flags.SeqLen = None,
    revision: flags.Revision = None,
    device: flags.Device = None,
    trust_remote_code: flags.TrustRemoteCode = False,
    overwrite: flags.Overwrite = None,
    json: flags.Json = False,
) -> None:
    """Save a model's importances, for `quantize --importance`."""
    report = _call("calibrate", locals())
    print(reports.as_json(report) if json else reports.calibrated(report, output))


@app.command()
def inspect(
    checkpoint: flags.Checkpoint,
    revision: flags.Revision = None,
    verify: Annotated[
        bool | None,
        Option("--verify", help="Read every tensor, and check it against its checksum."),
    ] = None,
    json: flags.Json = False,
) -> None:
    """Check a checkpoint, and give the error and size of each width or mix."""
    summary = _call("inspect", locals())
    print(reports.as_json(summary) if json else reports.inspected(summary))


@app.command()
def export(
    checkpoint: flags.Checkpoint,
    output: flags.OutputFolder,
    format: Annotated[
        str | None,
        Option(
            metavar="anyprec|dense|any-precision-llm",
            help="Fewer planes, a plain checkpoint, or the layout of Any-Precision LLM's CUDA "
            "kernels.  [default: anyprec]",
        ),
    ] = None,
    bits: Annotated[
        int | None, Option(metavar="N", help="The width of every row.  [default: all that is held]")
    ] = None,
    bpw: flags.Bpw = None,
    size: flags.Size = None,
    dtype: flags.Dtype = None,
    revision: flags.Revision = None,
    overwrite: flags.Overwrite = None,
) -> None:
    """Write a narrower, dense or CUDA-ready checkpoint."""
    print(f"Wrote {_call('export', locals())}")


@app.command()
def evaluate(
    checkpoint: flags.Checkpoint,
    text: Annotated[str, Option(metavar="FILE", help="Text, JSON Lines, JSON, CSV or Parquet.")],
    text_column: flags.TextColumn = None,
    reference: Annotated[
        str | None, Option(metavar="MODEL", help="The original, for KL and top-1 agreement.")
    ] = None,
    bits: Annotated[
        list[int] | None, Option(metavar="N", help="A width. Repeatable.  [default: all]")
    ] = None,
    bpw: flags.Bpws = None,
    size: flags.Sizes = None,
    samples: flags.Samples = None,
    seq_len: flags.SeqLen = None,
    plot: Annotated[
        str | None, Option(metavar="FILE", help="Draw quality against size: .png, .svg or .pdf.")
    ] = None,
    revision: flags.Revision = None,
    device: flags.Device = None,
    trust_remote_code: flags.TrustRemoteCode = False,
    json: flags.Json = False,
) -> None:
    """Measure the perplexity and KL divergence of each width or mix.

    By default it uses the whole text, in windows of 512 tokens.
    """
    evaluation = _call("evaluate", locals())
    print(reports.as_json(evaluation) if json else reports.evaluated(evaluation))


@app.command()
def generate(
    checkpoint: flags.Checkpoint,
    prompt: Annotated[str, Argument(metavar="PROMPT", help="The text to answer or continue.")],
    bits: Annotated[
        list[int] | None, Option(metavar="N", help="A width. Repeatable.  [default: the widest]")
    ] = None,
    bpw: flags.Bpws = None,
    size: flags.Sizes = None,
    max_new_tokens: Annotated[
        int | None, Option(metavar="N", help="The most tokens to write.  [default: 128]")
    ] = None,
    temperature: Annotated[
        float | None, Option(metavar="T", help="0 takes the likeliest token.  [default: 0]")
    ] = None,
    random_state: flags.RandomState = None,
    chat: Annotated[
        bool | None, Option(help="Use the chat template, if there is one.  [default: chat]")
    ] = None,
    dtype: flags.Dtype = None,
    revision: flags.Revision = None,
    device: Annotated[
        str | None, Option("--device", metavar="DEVICE", help="Where to run.  [default: cpu]")
    ] = None,
    threads: Annotated[
        int | None, Option(metavar="N", help="Threads to use.  [default: the cores that are free]")
    ] = None,
    trust_remote_code: flags.TrustRemoteCode = False,
    json: flags.Json = False,
) -> None:
    """Write text at one width or several, and time it."""
    if json:
        print(reports.as_json(_call("generate", locals())))
    else:
        _call("generate", locals() | reports.STREAMING)
