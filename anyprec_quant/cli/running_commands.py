"""The commands that run a model: chat, serve and generate. `commands.py` adds them to the app."""

from typing import Annotated, Any

from typer import Argument, Context, Option

import anyprec_quant

from . import flags, reports, terminal
from .flags import flag, job_arguments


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
