"""The arguments and flags that more than one command takes."""

from typing import Annotated

from typer import Argument, Option

Model = Annotated[str, Argument(metavar="MODEL", help="A folder or a Hub id.")]
Checkpoint = Annotated[
    str, Argument(metavar="CHECKPOINT", help="A folder or a Hub id that `anyprec quantize` wrote.")
]
Runnable = Annotated[
    str, Argument(metavar="CHECKPOINT", help="A folder or a Hub id, quantized or not.")
]
Inspected = Annotated[
    str, Argument(metavar="CHECKPOINT", help="A quantized folder or Hub id, or any GGUF file.")
]
Evaluated = Annotated[
    str,
    Argument(metavar="CHECKPOINT", help="A folder or a Hub id, quantized or not, or a GGUF file."),
]
OutputFolder = Annotated[str, Argument(metavar="OUT", help="The folder to write.")]

Method = Annotated[
    str | None,
    Option(
        metavar="activation|fisher",
        help="Measure mean squared inputs, or squared gradients.  [default: activation]",
    ),
]
Text = Annotated[
    str | None,
    Option(metavar="FILE", help="Text, JSON Lines, JSON, CSV or Parquet.  [default: built in]"),
]
TextColumn = Annotated[
    str | None,
    Option(metavar="NAME", help="The text's column or field to read.  [default: found by name]"),
]
Samples = Annotated[int | None, Option(metavar="N", help="The most windows of text to use.")]
SeqLen = Annotated[int | None, Option(metavar="N", help="Tokens in a window of text.")]
RandomState = Annotated[
    int | None, Option(metavar="N", help="Decides every random choice.  [default: 0]")
]
Dtype = Annotated[
    str | None,
    Option(
        metavar="bfloat16|float16|float32",
        help="The dtype of the dense weights and activations.  [default: the source's]",
    ),
]
Revision = Annotated[str | None, Option(metavar="REV", help="A Hub branch, tag or commit.")]
Device = Annotated[
    str | None,
    Option(
        "--device", metavar="DEVICE", help="Where torch runs.  [default: an accelerator, or cpu]"
    ),
]
TrustRemoteCode = Annotated[
    bool, Option("--trust-remote-code", help="Run the Python code that comes with the model.")
]
Overwrite = Annotated[
    bool | None, Option("--overwrite/--no-overwrite", help="Replace OUT, if anyprec wrote it.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]

TopP = Annotated[
    float | None,
    Option(metavar="P", help="Sample from the likeliest tokens that add up to this probability."),
]
TopK = Annotated[
    int | None, Option(metavar="N", help="Sample from this many of the likeliest tokens. 0 is all.")
]
RepetitionPenalty = Annotated[
    float | None, Option(metavar="X", help="Above 1, tokens that were seen become less likely.")
]
System = Annotated[str | None, Option(metavar="TEXT", help="The system prompt.")]
Reasoning = Annotated[
    bool | None, Option(help="Let a model that can reason do so.  [default: its template's choice]")
]
RunDevice = Annotated[
    str | None, Option("--device", metavar="DEVICE", help="Where to run.  [default: cpu]")
]
Threads = Annotated[
    int | None, Option(metavar="N", help="Threads to use.  [default: the cores that are free]")
]

# Each is a list, so that a second value is refused where one is taken, and not silently kept.
_BPW = "Bits a weight, as a mix of widths."
_SIZE = "The size of the weight files, such as 4GB."
Bits = Annotated[
    list[str] | None,
    Option(metavar="N", help="The width of every row.  [default: all that is held]"),
]
Bpw = Annotated[list[str] | None, Option(metavar="X", help=f"{_BPW} Compact only.")]
Size = Annotated[list[str] | None, Option("--size", metavar="SIZE", help=f"{_SIZE} Compact only.")]
Bpws = Annotated[
    list[str] | None, Option(metavar="X", help=f"{_BPW} Compact only. Or several: 3.5,5.")
]
Sizes = Annotated[
    list[str] | None, Option("--size", metavar="SIZE", help=f"{_SIZE} Compact only. Or several.")
]
