"""Shorthands for the tests of streamed models."""

from contextlib import suppress

import torch

from anyprec_quant.source.model.harness import StopForward
from anyprec_quant.source.model.structure import find_structure, stream_to_plan


def find_matrices(source):
    """The file tensors that `quantize` would take for the blocks' linear weights."""
    return find_structure(stream_to_plan(source, trust_remote_code=False)).matrices


@torch.no_grad()
def run_blocks(streamed, window, observer=None):
    with streamed.stopping_at_head(), streamed.observed_by(observer), suppress(StopForward):
        streamed.forward(window)
