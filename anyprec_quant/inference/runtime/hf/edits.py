"""Change a model's precision or save it, unless that would undo an edit of a quantized tensor."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.checkpoint import Checkpoint
from anyprec_quant.inference.runtime.matrices.packed_matrix import PrecisionView
from anyprec_quant.precision import Precision
from anyprec_quant.source.model.conversions import Conversion

from .layers import USE_DENSE, Packed, PackedModule
from .peft_hooks import keep_out_of_adapters, register_peft_hooks
from .placement import Placement

# A tensor keeps the rounding of any dtype that the model has been cast to.
_CASTS = (torch.bfloat16, torch.float16, torch.float32)


class GuardedPlacement(Placement):
    """A placement that refuses to save or to change precision when that would lose an edit.

    Both go back to the planes, which know of no edit.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        checkpoint: Checkpoint,
        precision: Precision,
        dense_experts: bool = False,
    ) -> None:
        super().__init__(model, checkpoint, precision, dense_experts)
        self._layers = _packed_layers(model)
        tables = {
            self.weights.matrices[name] for name, each in self.records.items() if each.is_table
        }
        for layer in self._layers.values():
            if isinstance(layer, PackedModule) and not tables.isdisjoint(layer.packed.modules()):
                keep_out_of_adapters(layer)
        register_peft_hooks()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        register_peft_hooks()  # It may have been loaded by another process.

    def select(self, model: PreTrainedModel, precision: Precision) -> None:
        """Make this the model's precision."""
        view = self.weights.view(precision)
        selector = self.weights.selector
        with selector.lock:
            self._refuse_to_undo(model, view)
            selector.select(view)
            self._update_dense(model)

    @contextmanager
    def using(self, model: PreTrainedModel, precision: Precision) -> Iterator[None]:
        """Run the model at this precision, in this thread and inside the `with` block."""
        view = self.weights.view(precision)
        selector = self.weights.selector
        if not self.dense and all(isinstance(module, Packed) for module, _ in self.stacks.values()):
            with selector.using(view):
                yield
            return
        with selector.lock:  # A dequantized tensor has only one copy, so threads take turns.
            self._refuse_to_undo(model, view)
            try:
                with selector.using(view):
                    self._update_dense(model)
                    yield
            finally:
                self._refuse_to_undo(model, selector.view)
                self._update_dense(model)

    def _refuse_to_undo(self, model: PreTrainedModel, view: PrecisionView) -> None:
        self._adopt_unpacked()
        if view is not self.dense_view and (key := self._edited_tensor(_WithoutAdapters(model))):
            raise _lost_edit_error(key, "a change of width")

    def _update_dense(self, model: PreTrainedModel) -> None:
        if (view := self.weights.selector.view) is not self.dense_view:
            self.rewrite_dense(_WithoutAdapters(model), view)

    def file_tensors(self, model: PreTrainedModel) -> dict[str, Tensor]:
        self._adopt_unpacked()
        if moved := self.filled - model.state_dict().keys():
            raise AnyprecError(
                f"{min(moved).rpartition('.')[0].removesuffix('.packed')} was replaced, wrapped or "
                f"removed, which this format cannot save. Save an adapter by itself, or change "
                f"{USE_DENSE}."
            )
        with _as_trained(model):
            if key := self._edited_layer(model) or self._edited_tensor(_WithoutAdapters(model)):
                raise _lost_edit_error(key, "saving")
        return super().file_tensors(model)

    def _adopt_unpacked(self) -> None:
        """Treat the stacks that an adapter has dequantized like those dequantized on loading."""
        for key, (module, conversion) in list(self.stacks.items()):
            if not isinstance(module, Packed):
                prefix = f"{key.rpartition('.')[0]}.packed."
                self.filled = {key, *(each for each in self.filled if not each.startswith(prefix))}
                self.dense += [] if conversion in self.dense else [conversion]
                del self.stacks[key]

    def _edited_layer(self, model: PreTrainedModel) -> str | None:
        for path, layer in _packed_layers(model).items():
            if layer is not self._layers.get(path) or not math.isclose(layer.gain, 1):
                return f"{path}.{layer.packed_names[0]}"
        return None

    def _edited_tensor(self, model: Any) -> str | None:
        """Return an edited dense tensor's key. It compares values, as `.data` leaves no trace."""
        for conversion in self.dense:
            key = conversion.first_parameter
            dtype = model.get_parameter_or_buffer(key).dtype
            casts = dict.fromkeys((dtype, *_CASTS))
            if not any(self._is_intact(model, conversion, cast) for cast in casts):
                return key
        return None

    @torch.no_grad()
    def _is_intact(self, model: Any, conversion: Conversion, dtype: torch.dtype) -> bool:
        for key, expected in self._convert(model, conversion, dtype).items():
            found = model.get_parameter_or_buffer(key).cpu()
            if not torch.equal(found, expected.to("cpu", found.dtype)):
                return False
        return True


class _WithoutAdapters:
    """A proxy that finds a model's tensors by their original names, through PEFT's wrappers."""

    def __init__(self, model: PreTrainedModel) -> None:
        self._model = model

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def get_parameter_or_buffer(self, key: str) -> Tensor:
        found = self._model
        for name in key.split("."):
            while "base_layer" in found._modules:
                found = found.base_layer
            if (found := getattr(found, name, None)) is None:
                raise AnyprecError(f"{key} was removed from the model. Load the model again.")
        return found


def _packed_layers(model: PreTrainedModel) -> dict[str, Packed]:
    return {path: each for path, each in model.named_modules() if isinstance(each, Packed)}


@contextmanager
def _as_trained(model: PreTrainedModel) -> Iterator[None]:
    """Undo, for the block, RWKV's rescaling of its weights for inference, which is not an edit."""
    rescaled = [each for each in model.modules() if vars(each).get("layers_are_rescaled")]

    def switch(training: bool) -> None:
        for module in rescaled:
            before = module.training
            module.training = training
            module._rescale_layers()
            module.training = before

    switch(True)
    try:
        yield
    finally:
        switch(False)


def _lost_edit_error(key: str, action: str) -> AnyprecError:
    return AnyprecError(
        f"{key} was changed after loading, and {action} would undo that. Keep adapters unmerged, "
        f"or change {USE_DENSE}."
    )
