"""The commands. Each hands its flags to the function of the same name, and prints the result.

Their parameters declare the flags, and their docstrings are their help. A paragraph that starts
with \\b is printed line for line. The package imports a function only when it is called, which
keeps `--help` quick.
"""

from inspect import Signature, signature
from typing import Annotated, Any

import typer
from typer import Argument, Context, Option

import anyprec_quant
from anyprec_quant.options import CALIBRATION, DECLARATIONS, TEXT_FORMATS

from . import flags, reports, terminal
from .flags import Command, flag, job_arguments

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

    OUT and the flags choose one of three outputs:

    \b
    GGUF     OUT ends in .gguf. Pick it for Ollama, llama.cpp, a GPU or a Mac.
             It has one size: --bpw, --size, that of a name such as
             model-Q8_0.gguf, or else that of Q4_K_M.
    compact  OUT is a folder, with --bpw, --size or --compact. Pick it to chat
             or serve on a CPU. It runs at that size and at any smaller one.
    plain    OUT is a folder, with none of those three flags. Pick it for
             research on Any-Precision LLM, whose method it follows. It runs at
             3 to 8 bits, and is larger than a compact checkpoint.

    If a run is interrupted, the same command resumes it.

    \b
    Examples of GGUF, compact and plain, and of a GGUF file as MODEL:
      anyprec quantize HuggingFaceTB/SmolLM2-1.7B-Instruct smol.gguf --size 1GB
      anyprec quantize HuggingFaceTB/SmolLM2-1.7B-Instruct out/smol --bpw 5
      anyprec quantize HuggingFaceTB/SmolLM2-1.7B-Instruct out/plain
      anyprec quantize big-BF16.gguf small.gguf --reference ORG/MODEL
    """
    with job_arguments(context) as arguments:
        report: Any = anyprec_quant.quantize(**arguments)
    print(reports.as_json(report) if json else reports.quantized(report, model, output))


@app.command(cls=Command)
def chat(
    context: Context,
    checkpoint: flags.Runnable,
    bpw: flags.Bpw = None,
    size: flags.Size = None,
    bits: flags.Bits = None,
    system: flags.System = None,
    reasoning: flags.Reasoning = None,
    max_new_tokens: Annotated[
        int | None, flag(flags.SAMPLING, "N", "The most tokens in an answer.", "512")
    ] = None,
    temperature: Annotated[
        float | None, flag(flags.SAMPLING, "T", flags.TEMPERATURE, "0.7")
    ] = None,
    top_p: flags.TopP = None,
    top_k: flags.TopK = None,
    repetition_penalty: flags.RepetitionPenalty = None,
    random_state: flags.RandomState = None,
    revision: flags.Revision = None,
    trust_remote_code: flags.TrustRemoteCode = False,
    device: flags.RunDevice = None,
    threads: flags.Threads = None,
    dtype: flags.Dtype = None,
    json: Annotated[bool, Option("--json", help="Print each answer as a line of JSON.")] = False,
) -> None:
    """Talk to a model in the terminal.

    It starts at the largest size that fits in memory, unless a flag names one. In the chat, /help
    lists the commands, such as /bpw 4 to change size, and Ctrl-D leaves. From a pipe, each line is
    one message.

    \b
    Examples:
      anyprec chat out/smol
      anyprec chat out/smol --bpw 4 --system "Answer in one sentence."
    """
    with job_arguments(context) as arguments:
        conversation = anyprec_quant.chat(**arguments)
    terminal.converse(conversation, json)


@app.command(cls=Command)
def serve(
    context: Context,
    checkpoint: flags.Runnable,
    host: Annotated[
        str | None,
        flag(
            flags.NETWORK,
            "ADDRESS",
            "Where to listen. 0.0.0.0 lets other machines in, so set --api-key too.",
            "127.0.0.1",
        ),
    ] = None,
    port: Annotated[
        int | None, flag(flags.NETWORK, "N", "The port. 0 picks a free one.", "8000")
    ] = None,
    api_key: Annotated[
        str | None,
        Option(
            metavar="KEY",
            envvar="ANYPREC_API_KEY",
            help="Refuse clients that do not send this key.",
            rich_help_panel=flags.NETWORK,
        ),
    ] = None,
    allow_origin: Annotated[
        list[str] | None,
        flag(
            flags.NETWORK,
            "URL",
            "Let this site's pages call the server from a browser. Repeatable.",
            "only local pages",
        ),
    ] = None,
    bpw: flags.Bpw = None,
    size: flags.Size = None,
    bits: flags.Bits = None,
    max_context: Annotated[
        int | None,
        flag(flags.LIMITS, "N", "The most tokens in a prompt and its answer together.", "8192"),
    ] = None,
    max_batch: Annotated[
        int | None, flag(flags.LIMITS, "N", "The most answers to generate at once.", "8")
    ] = None,
    max_queue: Annotated[
        int | None, flag(flags.LIMITS, "N", "The most requests that may wait their turn.", "16")
    ] = None,
    prompt_cache: Annotated[
        str | None,
        flag(
            flags.LIMITS,
            "SIZE|off",
            "Memory for earlier prompts, so that a chat's history is not read again.",
            "1GB",
        ),
    ] = None,
    revision: flags.Revision = None,
    trust_remote_code: flags.TrustRemoteCode = False,
    device: flags.RunDevice = None,
    threads: flags.Threads = None,
    dtype: flags.Dtype = None,
) -> None:
    """Serve a model over an OpenAI-compatible API.

    It loads the largest size that fits in memory, unless a flag names one. A request can ask for a
    smaller size in the model's name, such as smol@3.5bpw or plain@4. The server prints its address
    and its names when it is ready.

    \b
    Examples:
      anyprec serve out/smol
      anyprec serve out/smol --port 8080 --bpw 4
    """

    def announce(url: str, names: list[str]) -> None:
        print(reports.serving(url, names), flush=True)

    with job_arguments(context) as arguments:
        anyprec_quant.serve(**arguments, on_ready=announce)


@app.command(cls=Command)
def generate(
    context: Context,
    checkpoint: flags.Runnable,
    prompt: Annotated[
        str, Argument(metavar="PROMPT", help="The text to answer or continue, or - for stdin.")
    ],
    bpw: flags.SeveralBpw = None,
    size: flags.SeveralSizes = None,
    bits: flags.SeveralBits = None,
    system: flags.System = None,
    reasoning: flags.Reasoning = None,
    chat: Annotated[
        bool | None,
        flag(
            flags.PROMPT,
            None,
            "Answer PROMPT as a chat message. --no-chat continues it as raw text.",
            "on, if the model has a chat template",
        ),
    ] = None,
    max_new_tokens: Annotated[
        int | None, flag(flags.SAMPLING, "N", "The most tokens in the answer.", "128")
    ] = None,
    temperature: Annotated[float | None, flag(flags.SAMPLING, "T", flags.TEMPERATURE, "0")] = None,
    top_p: flags.TopP = None,
    top_k: flags.TopK = None,
    repetition_penalty: flags.RepetitionPenalty = None,
    random_state: flags.RandomState = None,
    schema: Annotated[
        str | None,
        flag(flags.SAMPLING, "FILE|JSON", "Make the answer JSON that fits this JSON schema."),
    ] = None,
    revision: flags.Revision = None,
    trust_remote_code: flags.TrustRemoteCode = False,
    device: flags.RunDevice = None,
    threads: flags.Threads = None,
    dtype: flags.Dtype = None,
    json: flags.Json = False,
) -> None:
    """Answer one prompt, and show the speed.

    It uses the largest size that fits in memory. Name several sizes to compare their answers.

    \b
    Examples:
      anyprec generate out/smol "Why is the sky blue?"
      anyprec generate out/smol "Why is the sky blue?" --bpw 3.5,4.5
    """
    callbacks: dict[str, Any] = {} if json else terminal.streaming()
    with job_arguments(context) as arguments:
        if prompt == "-":
            arguments["prompt"] = terminal.read_all()
        generations = anyprec_quant.generate(**arguments, **callbacks)
    if json:
        print(reports.as_json(generations))


@app.command(cls=Command)
def evaluate(
    context: Context,
    checkpoint: flags.Evaluated,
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
    """Measure how much quality each size loses against the original.

    The main figure is the KL divergence: how far the model's predictions of the next token have
    moved from the original's. 0 is no change, below 0.06 the loss is small, and above 0.2 the
    model is much worse. An embedder is scored by the cosine of its vectors instead, and a
    classifier by its labels. Unless a flag names sizes, it scores a range of those that the
    checkpoint holds.

    \b
    Examples:
      anyprec evaluate out/smol
      anyprec evaluate out/smol --bpw 3.5,4.5 --text README.md
      anyprec evaluate smol.gguf
    """
    with job_arguments(context) as arguments:
        evaluation = anyprec_quant.evaluate(**arguments)
    print(reports.as_json(evaluation) if json else reports.evaluated(evaluation))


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
