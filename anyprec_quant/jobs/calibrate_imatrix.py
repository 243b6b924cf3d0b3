"""The command `calibrate` for llama.cpp's imatrix, which goes by the names in a GGUF file."""

from dataclasses import replace
from pathlib import Path

from anyprec_quant.calibration.calibration_options import Calibration, CalibrationReport
from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.gguf.contents import Contents
from anyprec_quant.formats.gguf.conversion.describe import describe_model
from anyprec_quant.formats.gguf.conversion.families import require_family
from anyprec_quant.formats.gguf.from_file.describing import describe_file
from anyprec_quant.formats.gguf.from_file.locating import locate_gguf
from anyprec_quant.formats.gguf.from_file.routes import find_in_original
from anyprec_quant.formats.gguf.imatrix import write_imatrix
from anyprec_quant.formats.gguf.importances import original_matrices
from anyprec_quant.formats.output import ModelName
from anyprec_quant.progress import show_status
from anyprec_quant.source.gguf_inputs import OnlyGguf, refuse_gguf_file
from anyprec_quant.source.source import Source, open_source
from anyprec_quant.workers.staging import check_output, staged_file


def calibrate_imatrix(
    model: ModelName,
    output: ModelName,
    settings: Calibration,
    revision: str | None,
    reference: ModelName | None,
    overwrite: bool,
) -> CalibrationReport:
    """Write the imatrix of a built-in family's model, or of a 16-bit GGUF file and its original."""
    texts = settings.text.files if settings.text else []
    check_output(output, texts, overwrite)  # Before any download.
    original, contents, files = _open(model, revision, reference, settings.trust_remote_code)
    inputs = [*original.inputs, *files, *texts]
    with staged_file(output, inputs=inputs, job="calibrate", overwrite=overwrite) as staging:
        from anyprec_quant.calibration.importances import measure_input_sums

        matrices = contents.matrices
        sums, report = measure_input_sums(original, original_matrices(matrices), settings)
        entries = write_imatrix(staging.path, matrices, sums, report.windows, report.tokens)
        return replace(report, tensors=entries)


def _open(
    model: ModelName, revision: str | None, reference: ModelName | None, trust_remote_code: bool
) -> tuple[Source, Contents, list[Path]]:
    """Return the model to run, what its GGUF file holds, and that file's parts if it was given."""
    try:
        refuse_gguf_file(model)
        headers = open_source(model, revision, headers_only=True)
    except OnlyGguf:
        if reference is None:
            raise AnyprecError(
                "A GGUF file cannot be run here. Give the model that it was converted from with "
                "--reference."
            ) from None
        file = locate_gguf(model, revision).download().file
        in_file = describe_file(file)
        original = open_source(reference)
        return original, find_in_original(in_file, original, trust_remote_code), list(file.parts)
    if reference is not None:
        raise AnyprecError(
            "--reference is for a 16-bit GGUF file, and this is the original itself. Leave it out."
        )
    try:
        require_family(headers.config)
    except AnyprecError as error:
        raise AnyprecError(
            f"An imatrix goes by the names in a GGUF file, and {model} is of no built-in family. "
            "Convert it with llama.cpp, and run "
            "`anyprec calibrate model-BF16.gguf imatrix.gguf --reference MODEL`."
        ) from error
    with show_status("Importing torch and transformers"):
        from anyprec_quant.source.model.pretrained import load_config

    original = open_source(model, revision)
    config = load_config(original.folder, trust_remote_code)
    return original, describe_model(original, config.to_dict()), []
