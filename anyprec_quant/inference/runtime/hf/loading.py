"""Load a checkpoint as a transformers model, and run it at any size that was loaded."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch
import transformers
from transformers import PreTrainedModel

from anyprec_quant.errors import AnyprecError, UnknownArchitecture, check_choice, first_line
from anyprec_quant.formats.checkpoint import Checkpoint
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.precision import Precision
from anyprec_quant.source.access import HubAccess
from anyprec_quant.source.model.harness import Harness
from anyprec_quant.source.model.skeleton import BUILD_LOCK, Candidate, build_skeleton
from anyprec_quant.source.source import Source

from .edits import GuardedPlacement
from .placement import mismatch_error, source_tensors
from .quantizer import AnyprecQuantizer

_DTYPES = ("auto", "bfloat16", "float16", "float32", "float64")
# With these, transformers would read other files than those that were checked.
_OTHER_FILES = ("subfolder", "variant", "gguf_file")
_HUB_OPTIONS = ("token", "cache_dir", "local_files_only")


def load(
    path: str | os.PathLike[str],
    bits: int | None = None,
    dtype: torch.dtype | str | None = None,
    *,
    revision: str | None = None,
    trust_remote_code: bool = False,
    bpw: float | None = None,
    size: int | str | None = None,
    **options: Any,
) -> PreTrainedModel:
    """Load a checkpoint as an ordinary transformers model, whose linear layers stay packed.

    Its class is the one that `architectures` names in config.json, or else the one that fits.

    Args:
        path: A folder or a Hub id that `quantize` wrote.
        bits: The width to run at, by default the widest. Wider planes and codebooks are not read;
            the narrower ones are, for `set_precision`.
        dtype: The dtype of the activations and of the other weights, by default the source's.
        revision: A branch, tag or commit, for a Hub id.
        trust_remote_code: Whether to run model code that comes with the checkpoint.
        bpw: In place of `bits`, for a compact checkpoint: the best mix of widths within this many
            bits a weight. Only its planes are read, and they hold every smaller mix too.
        size: Or the mix that `export` would write for this size, in bytes or as "4GB".
        **options: Passed on to `from_pretrained`: `device_map`, `attn_implementation` and so on.
            `token`, `cache_dir` and `local_files_only` say how to reach a Hub id.
    """
    for key in _OTHER_FILES:
        if options.get(key):
            raise AnyprecError(
                f"load takes no {key}. Give the path of the checkpoint's own folder."
            )
    access = {key: options.pop(key) for key in _HUB_OPTIONS if key in options}
    checkpoint = open_checkpoint(path, revision, HubAccess(**access))
    precision = Precision.of(bits, bpw, size)
    checkpoint.choose(precision)
    dtype = check_choice("dtype", str(dtype or "auto").removeprefix("torch."), _DTYPES)
    chosen = _choose_class(checkpoint, trust_remote_code)
    config = chosen.config
    config.quantization_config = checkpoint.config["quantization_config"] | asdict(precision)
    # Or transformers would fetch compiled code from the Hub for a GPU, and run it.
    options.setdefault("use_kernels", "kernel_config" in options)
    with BUILD_LOCK, without_progress_bar():
        return chosen.maker.from_pretrained(
            checkpoint.folder,
            config=config,
            dtype=dtype,
            use_safetensors=True,
            trust_remote_code=trust_remote_code,
            **(chosen.options | access | options),
        )


def set_precision(
    model: torch.nn.Module,
    bits: int | None = None,
    *,
    bpw: float | None = None,
    size: int | str | None = None,
) -> None:
    """Run `model` at another width or mix, as `load` takes them; with none, at all that was loaded.

    Packed layers and experts switch at once, with nothing read or copied, and a forward pass that
    another thread has begun ends as it began. Tensors that had to be dequantized on loading are
    rewritten in place.
    """
    loaded, placement = _find_loaded(model)
    placement.select(loaded, Precision.of(bits, bpw, size))


@contextmanager
def use_precision(
    model: torch.nn.Module,
    bits: int | None = None,
    *,
    bpw: float | None = None,
    size: int | str | None = None,
) -> Iterator[None]:
    """Run `model` at another width or mix, only in this thread and inside the `with` block.

    It takes the arguments of `set_precision`. With it, several threads can run one model at once,
    each at a size of its own.
    """
    loaded, placement = _find_loaded(model)
    with placement.using(loaded, Precision.of(bits, bpw, size)):
        yield


class _LoadedSize(Harness):
    """A harness that runs a loaded model at one size. Other sizes may share the model."""

    def __init__(self, model: Any, source: Source, size: Precision) -> None:
        super().__init__(model, source, model.device)
        self._size = size

    def forward(self, window: torch.Tensor) -> Any:
        set_precision(self.model, **asdict(self._size))
        return super().forward(window)


def load_sizes(
    checkpoint: Checkpoint, sizes: list[Precision], device: torch.device, trust_remote_code: bool
) -> list[Harness]:
    """Load the checkpoint once, in float32, and return a harness that scores it at each size."""
    largest = asdict(checkpoint.covering(sizes))
    model = load(checkpoint.folder, dtype="float32", **largest, trust_remote_code=trust_remote_code)
    source = Source(checkpoint.folder, checkpoint.config, checkpoint.copied)
    return [_LoadedSize(model.to(device), source, size) for size in sizes]


@contextmanager
def without_progress_bar() -> Iterator[None]:
    """Hide transformers' progress bar, which would count only the unquantized tensors."""
    hook = transformers.utils.logging.set_tqdm_hook(
        lambda make, args, options: make(*args, **(options | {"disable": True}))
    )
    try:
        yield
    finally:
        transformers.utils.logging.set_tqdm_hook(hook)


def _find_loaded(model: torch.nn.Module) -> tuple[PreTrainedModel, GuardedPlacement]:
    # The model may be inside a wrapper, such as PEFT's or torch.compile's.
    for module in model.modules() if isinstance(model, torch.nn.Module) else ():
        if isinstance(quantizer := vars(module).get("hf_quantizer"), AnyprecQuantizer):
            return module, quantizer.placement
    raise AnyprecError("This is not an anyprec model. Give one that anyprec_quant.load returned.")


def _choose_class(checkpoint: Checkpoint, trust_remote_code: bool) -> Candidate:
    source = Source(checkpoint.folder, checkpoint.config, source_tensors(checkpoint))
    try:
        skeleton = build_skeleton(source, trust_remote_code)
    except UnknownArchitecture as error:
        raise _unknown_architecture_error(checkpoint, trust_remote_code, error.__cause__) from error
    # The plug-in lets a caller put a new, random head on a model. Here nobody has asked for one.
    if skeleton.missing and not skeleton.model.can_generate():
        raise mismatch_error(f"{skeleton.missing[0]} is missing")
    return skeleton.candidate


def _unknown_architecture_error(
    checkpoint: Checkpoint, trust_remote_code: bool, cause: BaseException | None
) -> UnknownArchitecture:
    if checkpoint.config.get("auto_map") and not trust_remote_code:
        return UnknownArchitecture(
            "This model needs its own code to run. Read that code, then pass --trust-remote-code "
            "(in Python, trust_remote_code=True)."
        )
    reason = f" ({first_line(cause)})" if cause else ""
    return UnknownArchitecture(
        f"transformers {transformers.__version__} cannot build a causal language model of type "
        f"{checkpoint.config.get('model_type')!r}, or any other{reason}. Check config.json, "
        "or upgrade transformers."
    )
