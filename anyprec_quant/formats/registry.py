"""The formats that `quantize` writes. A new one is a folder here, and a line in `OUTPUTS`."""

from anyprec_quant.formats.compact.output import CompactOutput
from anyprec_quant.formats.gguf.from_file.routes import draft_gguf
from anyprec_quant.formats.gguf.output import GgufOutput
from anyprec_quant.formats.plain.output import PlainOutput
from anyprec_quant.options import Options

from .output import Draft, ModelName, Output, OutputPath, open_headers

# The first that is asked for is taken.
OUTPUTS: tuple[type[Output], ...] = (
    GgufOutput,
    CompactOutput,
    PlainOutput,
)


def choose_output(path: OutputPath, options: Options) -> type[Output]:
    return next(output for output in OUTPUTS if output.is_asked_for(path, options))


def draft_output(model: ModelName, path: OutputPath, options: Options) -> Draft:
    """Open the model's headers, and plan from them. Only GGUF has other sources than a model."""
    output = choose_output(path, options)
    if output is GgufOutput:
        return draft_gguf(model, options, path)
    return output.plan(open_headers(model, options), options, path)
