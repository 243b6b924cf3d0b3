"""Put a checkpoint's quantized tensors into a model, wherever transformers would have put them.

transformers renames tensors as it loads, and stacks, fuses, splits or transposes some. Rows that
arrive whole in a linear layer or in a stack of experts stay packed. Any other tensor is dequantized
and converted by transformers' own rules, at loading and again at each change of width.
"""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.core_model_loading import revert_weight_conversion
from transformers.modeling_utils import remove_tied_weights_from_state_dict

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.formats.checkpoint import Checkpoint, Record
from anyprec_quant.inference.runtime.matrices.composite_matrix import CompositeMatrix
from anyprec_quant.inference.runtime.matrices.packed_matrix import (
    PackedMatrix,
    PrecisionView,
    RowSlice,
)
from anyprec_quant.inference.runtime.weights import LoadedWeights
from anyprec_quant.precision import Precision
from anyprec_quant.source.model.conversions import (
    Conversion,
    Link,
    is_named,
    link_channels,
    plan_conversions,
    stored_ties,
)
from anyprec_quant.source.model.lazy import read_tensor

from .layers import Packed, PackedModule, can_pack, pack_layer
from .stacks import IMPLEMENTATION, pack_stack, uses_interface

_DENSE_SHARE_TO_WARN = 0.1


def source_tensors(checkpoint: Checkpoint) -> dict[str, StoredTensor]:
    """Return the tensors with their shapes from before quantizing, to plan with and not to read."""
    return checkpoint.copied | {
        name: replace(checkpoint.tensors[name], shape=record.matrix.shape, dtype=record.dtype)
        for name, record in checkpoint.records.items()
    }


def mismatch_error(problem: str) -> AnyprecError:
    """Return the error for tensors that do not match the model's config."""
    return AnyprecError(
        f"The checkpoint does not fit the model in its config.json: {problem}. "
        "Download or quantize it again."
    )


class Placement:
    """The quantized tensors of one model. Creating it fills them in, at `precision`.

    Tensors that the model has no place for are not read. `dense_experts` dequantizes the experts
    that use transformers' interface, for one of its own implementations.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        checkpoint: Checkpoint,
        precision: Precision,
        dense_experts: bool = False,
    ) -> None:
        self.weights = LoadedWeights(checkpoint, precision)
        self.dense: list[Conversion] = []
        self.dense_view = self.weights.selector.view  # The view that the dense tensors hold.
        self.stacks: dict[str, tuple[nn.Module, Conversion]] = {}  # The packed ones, by key.
        self._dense_experts = dense_experts
        self.unquantized_parts: dict[str, Tensor] = {}  # Those fused with a quantized tensor.
        self.filled: set[str] = set()  # The keys of the state dict that come from here.
        self.file_names: dict[str, str] = {}  # By key, for the tensors that are only renamed.

        planned = plan_conversions(model, source_tensors(checkpoint))
        # A tied weight is one packed matrix in each layer that the file has no other for.
        uses: dict[Conversion, dict[str, list[str]]] = defaultdict(dict)
        for key, conversion in planned.items():
            uses[conversion][key] = [key]
        for key, stored in sorted(stored_ties(model, planned).items()):
            uses[planned[stored]][stored].append(key)
        used = dict.fromkeys(tensor.name for each in uses for tensor, _ in each.tensors)
        self.weights.read(checkpoint, [name for name in used if name in checkpoint.records])
        for conversion, keys in uses.items():
            key = conversion.first_parameter
            names = [t.name for t, _ in conversion.tensors]
            only_renamed = conversion.converter is None and len(names) == 1
            if checkpoint.records.keys().isdisjoint(names):
                if only_renamed:
                    self.file_names[key] = names[0]
                continue
            for name in names:
                if name not in checkpoint.records:
                    self.unquantized_parts[name] = read_tensor(checkpoint.tensors[name]).clone()
            if not self._pack(model, conversion, keys):
                self._fill(model, conversion)
        if not self.records:
            raise mismatch_error(f"the model has no place for {next(iter(checkpoint.records))}")
        if next(model.parameters(), None) is None:
            self._keep_a_parameter(model)
        self._warn_if_dense()

    @property
    def records(self) -> Mapping[str, Record]:
        return self.weights.records

    def _pack(
        self, model: PreTrainedModel, conversion: Conversion, uses: Mapping[str, list[str]]
    ) -> bool:
        """Pack a conversion's rows into the modules that use them. Tell whether all could."""
        names = [tensor.name for tensor, _ in conversion.tensors]
        if not self.unquantized_parts.keys().isdisjoint(names):
            return False
        places = {}
        for key in itertools.chain(*uses.values()):
            path, _, leaf = key.rpartition(".")
            places[key] = path, model.get_submodule(path), leaf
        shapes = {key: getattr(*places[key][1:]).shape for key in uses}
        stored = self.records[names[0]].matrix
        packed: Mapping[str, PackedMatrix | CompositeMatrix]
        if conversion.converter is None and len(stored.shape) == 2:
            packed = {conversion.first_parameter: self.weights.matrices[names[0]]}
        else:
            packed = _compose(conversion, shapes, self.records, self.weights.matrices, model.config)

        def fits(key: str, module: nn.Module, leaf: str) -> bool:
            matrix = packed[key]
            transposed = (
                matrix.transposed if isinstance(matrix, CompositeMatrix) else stored.transposed
            )
            if len(shapes[key]) == 2:
                return leaf == "weight" and can_pack(module, matrix, transposed)
            if uses_interface(module):
                return not self._dense_experts and bool(module.is_transposed) == transposed
            return leaf not in module._buffers

        if not (packed and all(fits(key, *places[use][1:]) for key in uses for use in uses[key])):
            return False
        for key, own in uses.items():
            dtype = _planned_dtype(model, key)
            for path, module, leaf in map(places.__getitem__, own):
                if not isinstance(module, Packed):
                    # Buffers, such as an embedding's scale, are left for transformers to compute.
                    module._is_hf_initialized = not module._buffers
                if len(shapes[key]) == 3:
                    stack = cast(CompositeMatrix, packed[key])
                    pack_stack(module, leaf, stack, self.weights.selector, dtype)
                    self.stacks[f"{path}.{leaf}"] = module, conversion
                    if uses_interface(module):
                        module.config._experts_implementation = IMPLEMENTATION
                elif not isinstance(module, PackedModule):  # One module may go by two names.
                    pack_layer(module, packed[key], self.weights.selector, dtype)
                module.is_tied = len(own) > 1
                self.filled.update(module.packed.state_dict(prefix=f"{path}.packed."))
        _untie(model, set(places))
        return True

    def _warn_if_dense(self) -> None:
        sizes = {name: record.matrix.size for name, record in self.records.items()}
        dense = [t.name for each in self.dense for t, _ in each.tensors if t.name in sizes]
        share = sum(map(sizes.__getitem__, dense)) / sum(sizes.values())
        if share > _DENSE_SHARE_TO_WARN:
            hint = " Leave out experts_implementation to keep experts packed."
            largest = max(dense, key=sizes.__getitem__)
            warnings.warn(
                f"{share:.0%} of the quantized weights, such as {largest}, are dequantized on "
                "loading. They take more memory than in the original model, and run no faster."
                + (hint if self._dense_experts else ""),
                stacklevel=1,
            )

    def _keep_a_parameter(self, model: PreTrainedModel) -> None:
        """Keep one parameter, which transformers asks for the dtype and the device.

        A packed model may have no other: OLMo's norms have none.
        """
        path, layer = next(x for x in model.named_modules() if isinstance(x[1], Packed))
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
        """Return the dense parameters that a conversion gives, at `dense_view`."""

        def read(stored: StoredTensor) -> Tensor:
            if stored.name in self.unquantized_parts:
                return self.unquantized_parts[stored.name].to(dtype, copy=True)
            return self.weights.dequantize(stored.name, self.dense_view, dtype)

        values = conversion.apply(read, model)
        return {key: value for key, value in values.items() if key not in self.stacks}

    def copy_mapped(self, model: PreTrainedModel) -> None:
        """Give memory of their own to the tensors that transformers has left mapped from a file.

        They would change with the file, and crash the process if it were cut short.
        """
        for key, tensor in itertools.chain(model.named_parameters(), model.named_buffers()):
            # What torch has allocated can be resized, and a mapping cannot.
            if key not in self.filled and not tensor.untyped_storage().resizable():
                tensor.data = tensor.data.clone()

    def rewrite_dense(self, model: Any, view: PrecisionView) -> None:
        """Give the dequantized tensors the values of another view."""
        self.dense_view = view
        # Inference mode may write to a tensor whether or not it was made in that mode.
        with torch.inference_mode():
            for conversion in self.dense:
                dtype = model.get_parameter_or_buffer(conversion.first_parameter).dtype
                for key, value in self._convert(model, conversion, dtype).items():
                    model.get_parameter_or_buffer(key).copy_(value)

    def file_tensors(self, model: PreTrainedModel) -> dict[str, Tensor]:
        """Return every tensor that a checkpoint of the model stores, by its name in the file."""
        packed = {key for key in self.filled if ".packed." in key}
        state = {key: value for key, value in model.state_dict().items() if key not in packed}
        state = remove_tied_weights_from_state_dict(state, model)
        skipped = self.filled.union(model._keys_to_ignore_on_save or ())
        skipped |= {main for key, main in model.all_tied_weights_keys.items() if key in self.filled}
        kept = {key: tensor for key, tensor in state.items() if key not in skipped}
        tensors = {self.file_names[key]: kept.pop(key) for key in self.file_names.keys() & kept}
        tensors |= revert_weight_conversion(model, kept) | self.unquantized_parts
        return dict(sorted(self.weights.file_tensors(tensors).items()))


def _compose(
    conversion: Conversion,
    shapes: Mapping[str, Sequence[int]],
    records: Mapping[str, Record],
    matrices: Mapping[str, PackedMatrix],
    config: Any,
) -> dict[str, CompositeMatrix]:
    """Return a `CompositeMatrix` for each of a conversion's parameters, which have `shapes`.

    The result is empty unless the conversion only moves whole rows.
    """
    stored = {tensor.name: records[tensor.name].matrix for tensor, _ in conversion.tensors}
    if any(len(shape) not in (2, 3) for shape in shapes.values()):
        return {}
    for transposed in (False, True):
        parameters = {key: Matrix(tuple(shape), transposed) for key, shape in shapes.items()}
        found, links = link_channels(conversion, parameters, config)
        if found == stored:
            break
    else:
        return {}
    by_group = defaultdict(list)
    for link in links:
        by_group[link.parameter, link.parameter_group].append(link)
    composites = {}
    for key, matrix in parameters.items():
        groups = [
            _lay_out(by_group[key, group], matrix.group_rows, stored, matrices)
            for group in range(matrix.groups)
        ]
        slices, order = groups[0]
        lengths = [len(each.rows) for each in slices]
        for own, own_order in groups:
            if [len(each.rows) for each in own] != lengths or not torch.equal(own_order, order):
                return {}
        in_order = torch.equal(order, torch.arange(sum(lengths)))
        composites[key] = CompositeMatrix(
            matrix, [own for own, _ in groups], None if in_order else order
        )
    return composites


def _lay_out(
    links: list[Link], rows: int, stored: Mapping[str, Matrix], matrices: Mapping[str, PackedMatrix]
) -> tuple[list[RowSlice], Tensor]:
    """Return one group's row slices, and the index of each of its rows in their concatenation."""
    slices = []
    order = torch.empty(rows, dtype=torch.int64)
    above = 0
    for link in links:
        matrix = matrices[link.tensor]
        group_rows = stored[link.tensor].group_rows
        wanted = torch.arange(group_rows)[link.tensor_rows] + link.tensor_group * group_rows
        span = matrix.covering_slice(range(int(wanted.min()), int(wanted.max()) + 1))
        order[link.parameter_rows] = wanted - span.start + above
        slices.append(RowSlice(matrix, span))
        above += len(span)
    return slices, order


def _untie(model: PreTrainedModel, keys: set[str]) -> None:
    """Keep `tie_weights` from looking for parameters that are now packed."""
    if keys.isdisjoint(itertools.chain(*model.all_tied_weights_keys.items())):
        return
    for path, module in model.named_modules():
        if isinstance(module, PreTrainedModel):
            own = {key.removeprefix(f"{path}.") for key in keys}
            for attribute in ("all_tied_weights_keys", "_tied_weights_keys"):
                if isinstance(pairs := getattr(module, attribute, None), dict):
                    kept = {k: v for k, v in pairs.items() if own.isdisjoint((k, v))}
                    setattr(module, attribute, kept)


def _planned_dtype(model: PreTrainedModel, key: str) -> torch.dtype:
    """Return the dtype that transformers would load a parameter in. Some stay in float32."""
    if is_named(key, model._get_dtype_plan(model.config.dtype)):
        return torch.float32
    path, _, leaf = key.rpartition(".")
    return getattr(model.get_submodule(path), leaf).dtype
