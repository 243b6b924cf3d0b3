"""Put a checkpoint's quantized tensors into a model, wherever transformers would have put them.

transformers renames tensors as it loads, and fuses, splits or transposes some. A tensor that
arrives unchanged in a plain linear layer stays packed. Any other is dequantized and converted by
transformers' own rules, at loading and again at each change of width.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.core_model_loading import revert_weight_conversion
from transformers.modeling_utils import remove_tied_weights_from_state_dict

from anyprec_quant.checkpoints.formats import AnyCheckpoint, Precision, Record
from anyprec_quant.checkpoints.tensorfile import StoredTensor
from anyprec_quant.errors import AnyprecError
from anyprec_quant.model.conversions import Conversion, is_named, plan_conversions
from anyprec_quant.model.lazy import read_tensor

from .holdings import AnyMatrix, hold
from .layers import PackedModule, can_pack, pack_layer


def source_tensors(checkpoint: AnyCheckpoint) -> dict[str, StoredTensor]:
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
    """The quantized tensors of one model. Creating it fills them in, at `precision`.

    Tensors that the model has no place for are not read.
    """

    def __init__(
        self, model: PreTrainedModel, checkpoint: AnyCheckpoint, precision: Precision
    ) -> None:
        self.holding = hold(checkpoint, precision)
        self.dense: list[Conversion] = []
        self.partners: dict[str, Tensor] = {}  # Not quantized, but fused with a tensor that is.
        self.filled: set[str] = set()  # The keys of the state dict that come from here.
        self.file_names: dict[str, str] = {}  # By key, for the tensors that are only renamed.

        named = dict(model.named_parameters(remove_duplicate=False))
        ties = _ties(model, named)
        planned = plan_conversions(model, source_tensors(checkpoint))
        for conversion in dict.fromkeys(planned.values()):
            key, names = conversion.first_parameter, [t.name for t, _ in conversion.tensors]
            only_renamed = conversion.converter is None and len(names) == 1
            if checkpoint.records.keys().isdisjoint(names):
                if only_renamed:
                    self.file_names[key] = names[0]
                continue
            for name in names:
                if name in checkpoint.records:
                    self.holding.read(cast(Any, checkpoint), name)
                else:
                    self.partners[name] = read_tensor(checkpoint.tensors[name]).clone()
            # A tied table is one packed matrix in each layer that the file has no other for.
            keys = [key, *sorted(ties[key] - planned.keys())]
            alone = not ties[key] or getattr(checkpoint.records.get(names[0]), "centred", False)
            if not (only_renamed and alone and self._pack(model, keys, names[0])):
                self._fill(model, conversion)
        if not self.records:
            raise misfit(f"the model has no place for {next(iter(checkpoint.records))}")
        if next(model.parameters(), None) is None:
            self._keep_a_parameter(model)

    @property
    def records(self) -> Mapping[str, Record]:
        return self.holding.records

    @property
    def matrices(self) -> Mapping[str, AnyMatrix]:
        return self.holding.matrices

    def _pack(self, model: PreTrainedModel, keys: list[str], name: str) -> bool:
        """Hand the matrix to the layers that use it, if all of them can stay packed."""
        matrix, transposed = self.matrices[name], self.records[name].matrix.transposed
        paths = [key.removesuffix(".weight") for key in keys if key.endswith(".weight")]
        layers = {path: model.get_submodule(path) for path in paths}
        if len(paths) < len(keys) or not all(
            can_pack(x, matrix, transposed) for x in layers.values()
        ):
            return False
        dtype = _planned_dtype(model, keys[0])
        for path, layer in layers.items():
            if not isinstance(layer, PackedModule):  # One module may go by two names.
                # Buffers, such as an embedding's scale, are left for transformers to compute.
                layer._is_hf_initialized = not layer._buffers
                pack_layer(layer, matrix, dtype)
            self.filled.update(matrix.state_dict(prefix=f"{path}.packed."))
        _untie(model, set(keys))
        return True

    def _keep_a_parameter(self, model: PreTrainedModel) -> None:
        """transformers asks one for the dtype and the device, and OLMo's norms have none."""
        path, layer = next(x for x in model.named_modules() if isinstance(x[1], PackedModule))
        layer.like = nn.Parameter(layer.like, requires_grad=False)
        vars(layer.like)["_is_hf_initialized"] = True
        self.filled.add(f"{path}.like")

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

    def select(self, model: PreTrainedModel, precision: Precision) -> None:
        self.holding.select(precision)
        # Inference mode may write to a tensor whether or not it was made in that mode.
        with torch.inference_mode():
            for conversion in self.dense:
                dtype = model.get_parameter_or_buffer(conversion.first_parameter).dtype
                for key, value in self._convert(model, conversion, dtype).items():
                    model.get_parameter_or_buffer(key).copy_(value)

    def file_tensors(self, model: PreTrainedModel) -> dict[str, Tensor]:
        """Everything that a checkpoint of the model stores, under the names in the file."""
        packed = {key for key in self.filled if ".packed." in key}
        state = {key: value for key, value in model.state_dict().items() if key not in packed}
        state = remove_tied_weights_from_state_dict(state, model)
        skipped = self.filled.union(model._keys_to_ignore_on_save or ())
        skipped |= {main for key, main in model.all_tied_weights_keys.items() if key in self.filled}
        kept = {key: tensor for key, tensor in state.items() if key not in skipped}
        tensors = {self.file_names[key]: kept.pop(key) for key in self.file_names.keys() & kept}
        tensors |= revert_weight_conversion(model, kept) | self.partners
        return dict(sorted(self.holding.file_tensors(tensors).items()))


def _ties(model: PreTrainedModel, named: Mapping[str, Tensor]) -> dict[str, set[str]]:
    """For a parameter that others share, all of their names. For any other, none."""
    sources, groups = model.all_tied_weights_keys, defaultdict(set)
    for key in named:
        groups[id(named.get(sources.get(key), named[key]))].add(key)
    return defaultdict(
        set, {key: keys for keys in groups.values() if len(keys) > 1 for key in keys}
    )


def _untie(model: PreTrainedModel, keys: set[str]) -> None:
    """Keep `tie_weights` from looking for parameters that are now packed."""
    if keys.isdisjoint(itertools.chain(*model.all_tied_weights_keys.items())):
        return
    for path, module in model.named_modules():
        if isinstance(module, PreTrainedModel):
            own = {key.removeprefix(f"{path}.") for key in keys}
            for attribute in ("all_tied_weights_keys", "_tied_weights_keys"):
                if isinstance(pairs := getattr(module, attribute, None), dict):
                    setattr(
                        module,
                        attribute,
                        {k: v for k, v in pairs.items() if own.isdisjoint((k, v))},
                    )


def _planned_dtype(model: PreTrainedModel, key: str) -> torch.dtype:
    """The dtype that transformers would load this parameter in: some stay in float32."""
    if is_named(key, model._get_dtype_plan(model.config.dtype)):
        return torch.float32
    return model.get_parameter_or_buffer(key).dtype
