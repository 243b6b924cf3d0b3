"""Run a checkpoint's model from its files, with at most one block's weights in memory."""

import contextlib
from collections.abc import Callable, Collection, Iterator
from functools import partial

import torch

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.tensorfile import WEIGHT_DTYPES, DecodedTensor, StoredTensor
from anyprec_quant.source.source import Source

from .conversions import Conversion, is_optional, stored_ties
from .device_copies import DeviceCopies, block_of
from .devices import has_fast_bfloat16, resolve_device
from .harness import Harness, StopForward
from .int8_matmul import int8_target
from .lazy import LazyTensor, MatmulSettings, Observer, Stack, Weight, read_tensor
from .read_ahead import ReadAhead
from .skeleton import BUILD_LOCK, build_skeleton

INT8_FROM_WEIGHTS = 1 << 24  # From here, matmuls in int8 repay the time to generate their kernel.
_CHECKED_AT_ONCE = 1 << 22


def missing_tensor(name: str) -> AnyprecError:
    return AnyprecError(
        f"The model needs {name}, which the checkpoint does not hold. Download the checkpoint "
        "again, or check that config.json and the weights come from the same model."
    )


def first_non_finite(source: Source) -> str | None:
    """Return the name of a tensor that holds NaN or infinity, if there is one."""
    for name, tensor in source.tensors.items():
        if tensor.dtype in WEIGHT_DTYPES.values():
            parts = read_tensor(tensor).reshape(-1).split(_CHECKED_AT_ONCE)
            if not all(part.isfinite().all() for part in parts):
                return name
    return None


def _ones(stored: StoredTensor) -> torch.Tensor:
    return torch.ones(()).expand(stored.shape)


class StreamedModel(Harness):
    """An ordinary transformers model, `.model`, whose matrices are read as they are used.

    It computes in float32. Tensors that transformers only renames are mapped from the files and
    take no private memory, and experts that it stacks are read one at a time. What it converts
    otherwise is kept until another block's is needed.
    Call it under `torch.no_grad`, not `torch.inference_mode`.

    With `exact`, 16-bit matrices are multiplied in float32 even where bfloat16 would be
    faster. With `hollow`, the files are never opened and every stored value is one.
    """

    def __init__(
        self,
        source: Source,
        *,
        device: str | torch.device | None = None,
        trust_remote_code: bool = False,
        exact: bool = False,
        hollow: bool = False,
    ) -> None:
        self._read_tensor = _ones if hollow else read_tensor
        self._read_ahead = ReadAhead(() if hollow else source.tensors.values())
        device = resolve_device(device)
        copies = DeviceCopies(device, sum(tensor.nbytes for tensor in source.tensors.values()))
        bfloat16 = not exact and has_fast_bfloat16(device)
        self.matmuls = MatmulSettings(device, bfloat16, copies=copies)
        self.weights: dict[str, Weight] = {}  # by parameter name; tied names share one
        self.missing: set[str] = set()
        self._converted: dict[str, torch.Tensor] = {}
        self._converted_block = ""
        self._mapped: dict[str, torch.Tensor] | None = None
        with BUILD_LOCK, torch.random.fork_rng(devices=[]), torch.no_grad():
            skeleton = build_skeleton(source, trust_remote_code)
            super().__init__(skeleton.model, source, device)
            self.conversions: dict[str, Conversion] = skeleton.conversions
            self._attach(self._compute_unstored())

    def read(self, parameter: str) -> torch.Tensor:
        """Return a parameter or buffer on the CPU, in the stored dtype. Do not write to it."""
        conversion = self.conversions.get(parameter)
        if conversion is None:
            raise missing_tensor(parameter)
        self._read_ahead.follow(conversion.tensors[0][0])
        if conversion.converter is None:
            return conversion.apply(self._read_kept, self.model)[parameter]
        block = block_of(parameter)
        if block != self._converted_block:
            self._converted = {}
            self._converted_block = block
        if parameter not in self._converted:
            self._converted |= conversion.apply(self._read_tensor, self.model)
        return self._converted[parameter]

    def _read_kept(self, stored: StoredTensor) -> torch.Tensor:
        if self._mapped is None or isinstance(stored, DecodedTensor):
            return self._read_tensor(stored)
        if stored.name not in self._mapped:
            self._mapped[stored.name] = self._read_tensor(stored)
        return self._mapped[stored.name]

    @contextlib.contextmanager
    def keeping_files_mapped(self) -> Iterator[None]:
        """Within the context, map each tensor only once. Its pages then count as the process's."""
        self._mapped = {}
        try:
            yield
        finally:
            self._mapped = None

    @contextlib.contextmanager
    def observed_by(self, observer: Observer | None) -> Iterator[None]:
        """Report every matmul with a parameter to `observer(use, inputs)`."""
        previous = self.matmuls.observer
        self.matmuls.observer = observer
        try:
            yield
        finally:
            self.matmuls.observer = previous

    @contextlib.contextmanager
    def without_matmuls(self) -> Iterator[None]:
        """Within the context, read no matrix: matmuls and look-ups give constants instead."""
        self.matmuls.skip = True
        try:
            yield
        finally:
            self.matmuls.skip = False

    @contextlib.contextmanager
    def idle(self) -> Iterator[None]:
        """Within the context, neither read the matrices nor report matmuls to the observer."""
        with self.without_matmuls(), self.observed_by(None):
            yield

    def gains_by_int8(self, weights: int) -> bool:
        """Tell whether `in_int8` saves time here, for matrices of this many weights in all."""
        return weights >= INT8_FROM_WEIGHTS and int8_target(self.device) is not None

    @contextlib.contextmanager
    def in_int8(self, parameters: Collection[str]) -> Iterator[None]:
        """Within the context, multiply by `parameters` in int8.

        Leave out the head: the logits are small differences of large sums, and its noise alone
        would cost a calibration more than that of all the blocks.
        """
        self.matmuls.int8_target = int8_target(self.device)
        self.matmuls.int8_weights = parameters
        try:
            yield
        finally:
            self.matmuls.int8_target = None

    def keep_logits_exact(self) -> None:
        """Multiply by the head in float32. Logits in bfloat16 alone give a KL of about 0.001."""
        if isinstance(head := self.model.get_output_embeddings(), torch.nn.Module):
            for parameter in head.parameters():
                if isinstance(parameter, LazyTensor):
                    parameter.weight.exact = True

    def stopping_at_head(self) -> contextlib.AbstractContextManager[object]:
        """Return a context in which a forward pass raises `StopForward` before the logits."""

        def stop(*_: object) -> None:
            raise StopForward

        if isinstance(head := self.model.get_output_embeddings(), torch.nn.Module):
            return head.register_forward_pre_hook(stop)
        return contextlib.nullcontext()

    def _named_tensors(self) -> dict[str, torch.Tensor]:
        named = dict(self.model.named_parameters(remove_duplicate=False))
        return named | dict(self.model.named_buffers(remove_duplicate=False))

    def _compute_unstored(self) -> set[str]:
        """Let the model fill in what files need not hold, such as rotary frequencies."""
        saved = self.model.state_dict().keys()
        computed = set()
        for name, value in self._named_tensors().items():
            excused = name not in saved or is_optional(self.model, name)
            # Initializing a trained parameter would make it random.
            if excused and name not in self.conversions and not value.requires_grad:
                computed.add(name)
                if value.is_meta:
                    self._replace(name, torch.zeros_like(value, device="cpu"))
        for name in computed:
            self.model.get_submodule(name.rpartition(".")[0])._is_hf_initialized = False
        self.model.initialize_weights()
        return computed

    def _attach(self, computed: set[str]) -> None:
        named = self._named_tensors()
        ties = stored_ties(self.model, self.conversions)
        lazy: dict[str, tuple[Weight, torch.Tensor]] = {}
        for name, value in named.items():
            stored = ties.get(name, name)
            if name in computed:
                self._replace(name, value.to(self.device))
            elif stored in self.conversions and (value.ndim < 2 or not value.is_floating_point()):
                self._replace(name, self.read(stored).to(self.device, value.dtype, copy=True))
            else:
                # A missing tensor is an error once it is used: a text model may lack its towers.
                if stored not in self.conversions:
                    self.missing.add(name)
                if stored not in lazy:
                    weight = Weight(stored, value.shape, self._reader_of(stored), self.matmuls)
                    weight.decoded = self._decoded_source(stored)
                    tensor = LazyTensor(weight, torch.empty(value.shape, device="meta"))
                    lazy[stored] = weight, torch.nn.Parameter(tensor, requires_grad=False)
                self.weights[name], parameter = lazy[stored]
                self._replace(name, parameter)

    def _decoded_source(self, parameter: str) -> DecodedTensor | None:
        conversion = self.conversions.get(parameter)
        if conversion is None or conversion.converter or self._read_tensor is not read_tensor:
            return None
        tensor = conversion.tensors[0][0]
        return tensor if isinstance(tensor, DecodedTensor) else None

    def _reader_of(self, parameter: str) -> Callable[[], torch.Tensor]:
        whole = partial(self.read, parameter)
        conversion = self.conversions.get(parameter)
        if conversion is None or self._read_tensor is not read_tensor:
            return whole
        stored = conversion.tensors[0][0]
        if (
            not conversion.converter
            and isinstance(stored, DecodedTensor)
            and len(stored.shape) == 3
        ):
            return Stack(whole, stored)
        return Stack(whole, experts) if (experts := conversion.experts()) else whole

    def _replace(self, name: str, value: torch.Tensor) -> None:
        path, _, leaf = name.rpartition(".")
        module = self.model.get_submodule(path)
        if leaf in module._parameters and not isinstance(value, torch.nn.Parameter):
            value = torch.nn.Parameter(value, requires_grad=False)
        slots = module._parameters if leaf in module._parameters else module._buffers
        slots[leaf] = value
