"""The commands. Each hands its flags to the function of the same name, and prints the result."""

from typing import Annotated

import typer
from typer import Argument, Option

from . import flags, reports, terminal
from .calls import Command, call
from .repl import converse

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
    """Quantize an LLM once, on a CPU, and run it at any size."""


@app.command(cls=Command)
def quantize(
    model: flags.Model,
    output: Annotated[
        str | None,
        Argument(
            metavar="OUT", help="The folder to write, or a file NAME.gguf for llama.cpp and Ollama."
        ),
    ] = None,
    compact: Annotated[
        bool | None, Option(help="Write a smaller, better file that can be cut to any size.")
    ] = None,
    bpw: Annotated[
        list[str] | None,
        Option(metavar="X", help="Write just this many bits a weight: compact, or GGUF."),
    ] = None,
    size: Annotated[
        list[str] | None,
        Option(
            "--size", metavar="SIZE", help="Write just this size, such as 4GB: compact, or GGUF."
        ),
    ] = None,
    embeddings: Annotated[
        bool | None,
        Option(
            help="Compact or GGUF: quantize the embeddings and the head.  [default: embeddings]"
        ),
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
    check: Annotated[
        bool | None,
        Option(
            help="Score the result against the original.  "
            "[default: if calibrated, and compact or GGUF]"
        ),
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
        Option(
            metavar="RECIPE",
            help="A TOML file whose keys are these flags, or a built-in recipe, such as best. "
            "Flags win.",
        ),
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
    """Turn a model into one checkpoint that runs at every width, or into a GGUF file.

    After an interruption, the same command goes on from the last finished shard.
    """
    report = call("quantize", locals())
    print(reports.as_json(report) if json else reports.quantized(report, output))


@app.command(cls=Command)
def calibrate(
    model: flags.Model,
    output: Annotated[str, Argument(metavar="OUT", help="The safetensors file to write.")],
    text: flags.Text = None,
    text_column: flags.TextColumn = None,
    method: flags.Method = None,
    compact: Annotated[
        bool | None, Option(help="Also measure what `quantize --compact` and GGUF need.")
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
    report = call("calibrate", locals())
    print(reports.as_json(report) if json else reports.calibrated(report, output))


@app.command(cls=Command)
def inspect(
    checkpoint: flags.Inspected,
    revision: flags.Revision = None,
    verify: Annotated[
        bool | None,
        Option("--verify", help="Read every tensor, and check it against its checksum."),
    ] = None,
    json: flags.Json = False,
) -> None:
    """Give a checkpoint's error and size at each width or mix, or a GGUF file's types."""
    summary = call("inspect", locals())
    print(reports.as_json(summary) if json else reports.inspected(summary))


@app.command(cls=Command)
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
    bits: flags.Bits = None,
    bpw: flags.Bpw = None,
    size: flags.Size = None,
    dtype: flags.Dtype = None,
    revision: flags.Revision = None,
    overwrite: flags.Overwrite = None,
) -> None:
    """Write a narrower, dense or CUDA-ready checkpoint."""
    print(f"Wrote {call('export', locals())}")


@app.command(cls=Command)
def evaluate(
    checkpoint: flags.Evaluated,
    text: flags.Text = None,
    text_column: flags.TextColumn = None,
    reference: Annotated[
        str | None,
        Option(
            metavar="MODEL|none",
            help="The original, for KL and top-1 agreement. A GGUF file needs it.  "
            "[default: the Hub id it came from]",
        ),
    ] = None,
    bits: Annotated[
        list[str] | None, Option(metavar="N", help="A width, or several: 3,8.  [default: all]")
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
    evaluation = call("evaluate", locals())
    print(reports.as_json(evaluation) if json else reports.evaluated(evaluation))


@app.command(cls=Command)
def generate(
    checkpoint: flags.Runnable,
    prompt: Annotated[
        str, Argument(metavar="PROMPT", help="The text to answer or continue, or - for stdin.")
    ],
    bits: Annotated[
        list[str] | None,
        Option(metavar="N", help="A width, or several: 3,8.  [default: the widest]"),
    ] = None,
    bpw: flags.Bpws = None,
    size: flags.Sizes = None,
    max_new_tokens: Annotated[
        int | None, Option(metavar="N", help="The most tokens to write.  [default: 128]")
    ] = None,
    temperature: Annotated[
        float | None, Option(metavar="T", help="0 takes the likeliest token.  [default: 0]")
    ] = None,
    top_p: flags.TopP = None,
    top_k: flags.TopK = None,
    repetition_penalty: flags.RepetitionPenalty = None,
    random_state: flags.RandomState = None,
    chat: Annotated[
        bool | None, Option(help="Use the chat template, if there is one.  [default: chat]")
    ] = None,
    system: flags.System = None,
    schema: Annotated[
        str | None, Option(metavar="FILE|JSON", help="Write only JSON that fits this JSON schema.")
    ] = None,
    reasoning: flags.Reasoning = None,
    dtype: flags.Dtype = None,
    revision: flags.Revision = None,
    device: flags.RunDevice = None,
    threads: flags.Threads = None,
    trust_remote_code: flags.TrustRemoteCode = False,
    json: flags.Json = False,
) -> None:
    """Write text at one width or several, and time it."""
    if prompt == "-":
        prompt = terminal.read_all()
    if json:
        print(reports.as_json(call("generate", locals())))
    else:
        call("generate", locals() | terminal.streaming())


@app.command(cls=Command)
def chat(
    checkpoint: flags.Runnable,
    system: flags.System = None,
    reasoning: flags.Reasoning = None,
    bits: flags.Bits = None,
    bpw: flags.Bpw = None,
    size: flags.Size = None,
    max_new_tokens: Annotated[
        int | None, Option(metavar="N", help="The most tokens in an answer.  [default: 512]")
    ] = None,
    temperature: Annotated[
        float | None, Option(metavar="T", help="0 takes the likeliest token.  [default: 0.7]")
    ] = None,
    top_p: flags.TopP = None,
    top_k: flags.TopK = None,
    repetition_penalty: flags.RepetitionPenalty = None,
    random_state: flags.RandomState = None,
    dtype: flags.Dtype = None,
    revision: flags.Revision = None,
    device: flags.RunDevice = None,
    threads: flags.Threads = None,
    trust_remote_code: flags.TrustRemoteCode = False,
    json: Annotated[bool, Option("--json", help="Print each answer as a line of JSON.")] = False,
) -> None:
    """Talk to a model in the terminal, or through a pipe with a turn on each line.

    /help lists the commands, such as those that change the precision between two turns.
    """
    converse(call("chat", locals()), json)


@app.command(cls=Command)
def serve(
    checkpoint: flags.Runnable,
    host: Annotated[
        str | None, Option(metavar="ADDRESS", help="Where to listen.  [default: 127.0.0.1]")
    ] = None,
    port: Annotated[
        int | None, Option(metavar="N", help="0 takes any that is free.  [default: 8000]")
    ] = None,
    api_key: Annotated[
        str | None, Option(metavar="KEY", envvar="ANYPREC_API_KEY", help="What clients must send.")
    ] = None,
    bits: flags.Bits = None,
    bpw: flags.Bpw = None,
    size: flags.Size = None,
    max_context: Annotated[
        int | None,
        Option(metavar="N", help="The most tokens of a prompt and its answer.  [default: 8192]"),
    ] = None,
    max_batch: Annotated[
        int | None, Option(metavar="N", help="How many answers are written at once.  [default: 8]")
    ] = None,
    max_queue: Annotated[
        int | None, Option(metavar="N", help="How many requests may wait.  [default: 16]")
    ] = None,
    prompt_cache: Annotated[
        str | None,
        Option(metavar="SIZE|off", help="Memory for prompts that come again.  [default: 1GB]"),
    ] = None,
    allow_origin: Annotated[
        list[str] | None,
        Option(metavar="URL", help="A web page that may call it, beside local ones. Repeatable."),
    ] = None,
    dtype: flags.Dtype = None,
    revision: flags.Revision = None,
    device: flags.RunDevice = None,
    threads: flags.Threads = None,
    trust_remote_code: flags.TrustRemoteCode = False,
) -> None:
    """Answer OpenAI's API, at the precision that each request names.

    It prints the names of the precisions that it has. --bits, --bpw or --size is the most to load.
    """
    call(
        "serve", locals() | {"on_ready": lambda *ready: print(reports.serving(*ready), flush=True)}
    )
