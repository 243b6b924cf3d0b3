"""The buffers and steps of one forward pass through a whole fused model."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from anyprec_quant.inference.runtime.matrices.packed_matrix import PrecisionView
from anyprec_quant.kernels.ops.attention import AttentionArguments, attention
from anyprec_quant.kernels.ops.delta_rule import DeltaArguments, delta_rule
from anyprec_quant.source.model.devices import threads_for

from .binder import Binder, Step, TorchCall
from .cache import CacheLayout, KvPages
from .parts import Attention, DecoderWeights, DeltaNet, Projection
from .steps import BlockSteps, Heads

_NO_WINDOW = 2**31 - 1
_TYPICAL_CONTEXT = 64  # The context length assumed in choosing how many threads attend.


class ModelPass:
    """A forward pass over `sequences` x `tokens`. One of the two is 1."""

    def __init__(
        self, weights: DecoderWeights, sequences: int, tokens: int, is_prefill: bool
    ) -> None:
        self._weights = weights
        self._layout = CacheLayout.of(weights.blocks)
        self._tokens = tokens
        self._page_tables = np.zeros(sequences, np.uint64)
        self._states = np.zeros(sequences, np.uint64)
        self._positions = np.zeros(sequences, np.int64)
        binder = Binder(weights.blocks[0].target, sequences * tokens, is_prefill)
        self.binder = binder
        self._residual = binder.residual(weights.blocks[0].width)
        self._rope_tables = {
            kind: binder.rope_tables(kind, rotated) for kind, rotated in weights.rotated.items()
        }
        per_layer = weights.per_layer_inputs
        self._per_layer = binder.buffer("per layer", len(per_layer.projection) if per_layer else 0)

    def load(self, caches: Sequence[KvPages], tokens: list[int], rope_length: int) -> None:
        """Set the inputs. A rope that depends on the text's length takes it to be `rope_length`."""
        weights = self._weights
        for number, cache in enumerate(caches):
            self._page_tables[number], self._states[number] = cache.begin_pass(self._tokens)
            self._positions[number] = cache.length
        ids = torch.tensor(tokens)
        self._residual.copy_(weights.embed(ids))
        if weights.per_layer_inputs:
            self._per_layer.copy_(weights.per_layer_inputs.embed(ids))
        positions = self._positions[:, None] + np.arange(self._tokens)
        with_last = torch.from_numpy(np.append(positions, rope_length - 1))
        for kind, buffers in self._rope_tables.items():
            for buffer, table in zip(buffers, weights.rope(with_last, kind), strict=True):
                buffer.copy_(table[:-1])

    def before_blocks(self) -> list[Step]:
        """Return the steps that complete the per-layer inputs, if the model has any."""
        if (inputs := self._weights.per_layer_inputs) is None:
            return []
        binder = self.binder
        projected = binder.buffer("projected", self._per_layer.shape[1])
        return [
            binder.project_dense(inputs.projection, self._residual, projected),
            binder.norm(inputs.norm, projected, projected),
            binder.op("add", self._per_layer, projected, self._per_layer, scale=inputs.scale),
        ]

    def block(self, number: int, precision: PrecisionView, only_cache: bool = False) -> list[Step]:
        """Return a block's steps. With `only_cache`, they may end once its cache is written."""
        weights = self._weights.blocks[number]
        layer = weights.attention
        block = BlockSteps(self.binder, weights, precision)
        if isinstance(layer, DeltaNet):
            block.delta_net(layer, partial(self._delta_rule, number, layer))
        else:
            heads = block.before_attention(layer, self._rope_tables[layer.rope_kind])
            block.steps.append(self._attention(number, layer, heads))
            if not only_cache:
                block.after_attention(layer, heads.attended)
        if not only_cache:
            block.mlps(self._per_layer.tensor_split(len(self._weights.blocks), dim=1)[number])
        return block.take()

    def head(self, precision: PrecisionView) -> tuple[list[Step], Tensor]:
        """Return the steps from the residual to the logits, and the logits' buffer."""
        weights = self._weights
        binder = self.binder
        normed = binder.buffer("work", self._residual.shape[1])
        logits = binder.buffer("logits", weights.vocabulary)
        steps = [binder.norm(weights.norm, self._residual, normed, weights.logit_scale)]
        head = weights.head
        if isinstance(head, Projection):
            steps += binder.project(head, precision, normed, logits)
        else:
            rows = self._tokens if binder.is_prefill else 1  # torch's rounding varies by batch.
            pairs = list(zip(normed.split(rows), logits.split(rows), strict=True))
            steps.append(TorchCall(lambda: [out.copy_(head(part)) for part, out in pairs]))
        if weights.logit_cap:
            flat = logits.view(1, -1)
            steps.append(binder.op("soft_cap", flat, flat, flat, scale=weights.logit_cap))
        return steps, logits

    def _attention(self, number: int, layer: Attention, heads: Heads) -> Step:
        owner = number if layer.shared_block is None else layer.shared_block
        threads = threads_for(2 * _TYPICAL_CONTEXT * heads.queries.numel())
        arguments = AttentionArguments(
            queries=heads.queries.data_ptr(),
            keys=heads.keys.data_ptr() if owner == number else 0,
            values=heads.values.data_ptr(),
            out=heads.attended.data_ptr(),
            query_stride=heads.queries.stride(0),
            key_stride=heads.keys.stride(0),
            page_tables=self._page_tables.ctypes.data,
            positions=self._positions.ctypes.data,
            sequences=len(self._positions),
            tokens=self._tokens,
            offset=self._layout.in_page[owner],
            key_heads=layer.key_heads,
            group=layer.lengths[0] // layer.lengths[1],
            window=min(layer.window or _NO_WINDOW, _NO_WINDOW),
            scale=layer.scale,
            launcher=threads.launcher,
            threads=threads.number,
        )
        return attention(self.binder.target, layer.head_size, arguments)

    def _delta_rule(
        self,
        number: int,
        layer: DeltaNet,
        inputs: Tensor,
        steps: Tensor,
        rates: Tensor,
        out: Tensor,
    ) -> Step:
        threads = threads_for(self.binder.tokens * layer.shape.state_bytes)
        arguments = DeltaArguments(
            inputs=inputs.data_ptr(),
            steps=steps.data_ptr(),
            rates=rates.data_ptr(),
            out=out.data_ptr(),
            scratch=self.binder.scratch(4 * inputs.numel()),
            filters=layer.filters.data_ptr(),
            slopes=layer.slopes.data_ptr(),
            biases=layer.biases.data_ptr(),
            states=self._states.ctypes.data,
            offset=self._layout.in_state[number],
            sequences=len(self._states),
            tokens=self._tokens,
            launcher=threads.launcher,
            threads=threads.number,
        )
        return delta_rule(self.binder.target, layer.shape, arguments)
