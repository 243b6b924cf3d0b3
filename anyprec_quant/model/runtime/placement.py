"""Put a checkpoint's quantized tensors into a model, wherever transformers would have put them.

transformers renames tensors as it loads, and fuses, splits or transposes some. A tensor that
arrives unchanged in a plain linear layer stays packed. Any other is dequantized and converted by
transformers' own rules, at loading and again at each change of width.
"""

from collections import Counter
from dataclasses import replace
from numbers import Integral

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.core_model_loading import revert_weight_conversion
from transformers.modeling_utils import remove_tied_weights_from_state_dict

from anyprec_quant.checkpoints.formats import PlainCheckpoint, Record, codebook_name
from anyprec_quant.checkpoints.tensorfile import StoredTensor
from anyprec_quant.errors import AnyprecError
from anyprec_quant.model.conversions import Conversion, is_named, plan_conversions
from anyprec_quant.model.lazy import read_tensor

from .layers import can_pack, pack_layer
from .packed import PackedMatrix


def source_tensors(checkpoint: PlainCheckpoint) -> dict[str, StoredTensor]:
    """The tensors with the shapes that they had before quantizing: to plan with, not to read."""
    return checkpoint.copied | {
        name: replace(checkpoint.tensors[name], shape=record.matrix.shape, dtype=record.dtype)
        for name, record in checkpoint.records.items()
    }


def misfit(problem: str) -> AnyprecError:
    return AnyprecError(
        f"The checkpoint does not fit the model in its config.json: {problem}. "
        "Download or quantize it again."
    )


class Placement:
    """The quantized tensors of one model. Creating it fills them in, at the widest of `widths`.

    Tensors that the model has no place for are not read.
    """

    def __init__(self, model: PreTrainedModel, checkpoint: PlainCheckpoint, widths: range) -> None:
        self.widths = widths
        self.records: dict[str, Record] = {}
        self.matrices: dict[str, PackedMatrix] = {}
        self.dense: list[Conversion] = []
        self.partners: dict[str, Tensor] = {}  # Not quantized, but fused with a tensor that is.
        self.filled: set[str] = set()  # The keys of the state dict that come from here.
        self.file_names: dict[str, str] = {}  # By key, for the tensors that are only renamed.

        named = dict(model.named_parameters(remove_duplicate=False))
        uses = Counter(map(id, named.values()))
        shared = {key for key, parameter in named.items() if uses[id(parameter)] > 1}
        shared |= {*model.all_tied_weights_keys, *model.all_tied_weights_keys.values()}
        planned = plan_conversions(model, source_tensors(checkpoint))
        for conversion in dict.fromkeys(planned.values()):
            key, names = conversion.first_parameter, [t.name for t, _ in conversion.tensors]
            only_renamed = conversion.converter is None and len(names) == 1
            if checkpoint.records.keys().isdisjoint(names):
                if only_renamed:
                    self.file_names[key] = names[0]
                continue
            for name in names:
                self._read(checkpoint, name)
            if not (only_renamed and key not in shared and self._pack(model, key, names[0])):
                self._fill(model, conversion)
        if not self.records:
            raise misfit(f"the model has no place for {next(iter(checkpoint.records))}")

    def _read(self, checkpoint: PlainCheckpoint, name: str) -> None:
        """Copy into memory, so that a change of width needs no file."""
        if name not in checkpoint.records:
            self.partners[name] = read_tensor(checkpoint.tensors[name]).clone()
            return
        record, widths = checkpoint.records[name], self.widths
        errors = {bits: record.errors[bits] for bits in widths}
        self.records[name] = replace(
            record, seed_bits=widths[0], parent_bits=widths[-1], errors=errors
        )
        self.matrices[name] = PackedMatrix.from_arrays(
            checkpoint.planes(name, widths[-1]),
            {bits: checkpoint.codebook(name, bits) for bits in widths},
            record.matrix.columns,
        )

    def _pack(self, model: PreTrainedModel, key: str, name: str) -> bool:
        """Hand the matrix to its layer, if that is one that can stay packed."""
        path, _, leaf = key.rpartition(".")
        layer = model.get_submodule(path)
        if leaf != "weight" or not can_pack(layer, self.records[name].matrix.transposed):
            return False
        pack_layer(layer, self.matrices[name], _planned_dtype(model, key))
        layer._is_hf_initialized = True
        self.filled.update(layer.packed.state_dict(prefix=f"{path}.packed."))
        return True

    def _fill(self, model: PreTrainedModel, conversion: Conversion) -> None:
        self.dense.append(conversion)
        dtype = _planned_dtype(model, conversion.first_parameter)
        for key, value in self._convert(model, conversion, dtype).items():
            path, _, leaf = key.rpartition(".")
            value = value.contiguous()
            if isinstance(model.get_parameter_or_buffer(key), nn.Parameter):
                value = nn.Parameter(value, requires_grad=False)
            vars(value)["_is_hf_initialized"] = True
            setattr(model.get_submodule(path), leaf, value)
            self.filled.add(key)

    def _convert(
        self, model: PreTrainedModel, conversion: Conversion, dtype: torch.dtype
    ) -> dict[str, Tensor]:
        """The dense parameters that a conversion gives, at the width in use."""

        def read(stored: StoredTensor) -> Tensor:
            if stored.name in self.partners:
                return self.partners[stored.name].to(dtype, copy=True)
            matrix = self.records[stored.name].matrix
            stack = self.matrices[stored.name].dequantize(dtype).unflatten(0, (matrix.groups, -1))
            return (stack.mT if matrix.transposed else stack).reshape(matrix.shape)

        return conversion.apply(read, model)

    def set_bits(self, model: PreTrainedModel, bits: int) -> None:
        if not isinstance(bits, Integral) or bits not in self.widths:
            raise AnyprecError(
                f"bits must be from {self.widths[0]} to {self.widths[-1]}, the widths that were "
                f"loaded, not {bits!r}. For a wider one, load again with a larger `bits`."
            )
        for matrix in self.matrices.values():
            matrix.bits = int(bits)
        # Inference mode may write to a tensor whether or not it was made in that mode.
        with torch.inference_mode():
            for conversion in self.dense:
                dtype = model.get_parameter_or_buffer(conversion.first_parameter).dtype
                for key, value in self._convert(model, conversion, dtype).items():
                    model.get_parameter_or_buffer(key).copy_(value)

    def file_tensors(self, model: PreTrainedModel) -> dict[str, Tensor]:
        """Everything that a checkpoint of the model stores, under the names in the file."""
        state = remove_tied_weights_from_state_dict(model.state_dict(), model)
        skipped = self.filled.union(model._keys_to_ignore_on_save or ())
        skipped |= {main for key, main in model.all_tied_weights_keys.items() if key in self.filled}
        kept = {key: tensor for key, tensor in state.items() if key not in skipped}
        tensors = {self.file_names[key]: kept.pop(key) for key in self.file_names.keys() & kept}
        tensors |= revert_weight_conversion(model, kept) | self.partners
        for name, matrix in self.matrices.items():
            tensors[name] = matrix.planes
            tensors |= {codebook_name(name, bits): matrix.codebook(bits) for bits in self.widths}
        return dict(sorted(tensors.items()))


def _planned_dtype(model: PreTrainedModel, key: str) -> torch.dtype:
    """The dtype that transformers would load this parameter in: some stay in float32."""
    if is_named(key, model._get_dtype_plan(model.config.dtype)):
        return torch.float32
    return model.get_parameter_or_buffer(key).dtype
