"""Make packed layers work with PEFT's adapters.

PEFT assumes that embeddings and the head are dense: it stores them in an adapter, and trains
copies. Neither may involve the planes, or the adapter would fit only the size that it was trained
at. PEFT also adapts a stack of experts by adding to the whole of it, so that must be a parameter.
"""

import warnings
from functools import cache
from typing import Any

from torch import nn

from anyprec_quant.errors import AnyprecError

from .layers import Packed, PackedModule
from .stacks import PackedStacks


@cache
def register_peft_hooks() -> None:
    """Install global torch hooks: nothing else tells a layer that it was copied or wrapped."""
    nn.modules.module.register_module_module_registration_hook(_unpack_copies)
    nn.modules.module.register_module_module_registration_hook(_unpack_wrapped)
    nn.modules.module.register_module_module_registration_hook(_refuse_tied_tokens)


def keep_out_of_adapters(layer: PackedModule) -> None:
    """Make `layer`'s state dict omit its packed tensors, and need none, inside an adapter."""
    layer.register_state_dict_post_hook(_drop_packed)
    layer.register_load_state_dict_pre_hook(_supply_packed)


def _wrapped_state(layer: Any, prefix: str) -> dict[str, Any]:
    wrapped = prefix.endswith(".base_layer.") and isinstance(layer, PackedModule)
    return layer.packed.state_dict(prefix=f"{prefix}packed.") if wrapped else {}


def _drop_packed(layer: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for key in _wrapped_state(layer, prefix):
        del state[key]


def _supply_packed(layer: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state.update(_wrapped_state(layer, prefix))


def _unpack_copies(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    """Dequantize the copies that `modules_to_save` is to train, or they would stay frozen."""
    if child is None:
        return
    if "_anyprec_copies" in vars(parent):  # For a further adapter.
        copies = child
    elif "modules_to_save" in vars(child).get("_modules", ()):
        copies = child.get_submodule("modules_to_save")
    else:
        return
    for layer in [each for each in copies.modules() if isinstance(each, Packed)]:
        vars(copies)["_anyprec_copies"] = True
        layer.unpack()


def _unpack_wrapped(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if name == "base_layer" and isinstance(child, PackedStacks):
        warnings.warn(
            "An adapter on experts dequantizes them, so they take more memory than in the original "
            "model. To keep them packed, adapt only linear layers, such as the attention's.",
            stacklevel=1,
        )
        child.unpack()


def _refuse_tied_tokens(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    """Refuse PEFT's trainable tokens on packed embeddings that are tied to the head.

    PEFT finds a tied head by its parameter. A packed one has none, and would stay untrained.
    """
    layer = getattr(child, "base_layer", None) if name == "token_adapter" else None
    if isinstance(layer, PackedModule) and layer.is_tied:
        raise AnyprecError(
            "PEFT's trainable_token_indices would miss the head that is tied to these quantized "
            "embeddings. Quantize the model with --no-embeddings."
        )
