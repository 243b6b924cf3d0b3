"""An accelerator with the rules of Apple's.

It has no float64, does not mix with the CPU's tensors, and has its own kernel for `linear`.
Its values live on the CPU. torch cannot forget a device, so use it in a process of its own.
"""

import os

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
NAME = "standin"
MAY_MIX = (aten.copy_, aten.index, aten.index_put_, aten.index_put)


def linear_backward(inputs, gradient, weight, _wanted):
    by_token = gradient.flatten(0, -2)
    return gradient @ weight, by_token.T @ inputs.flatten(0, -2), by_token.sum(dim=0)


OWN_KERNELS = {aten.linear_backward.default: linear_backward}
LIBRARY = torch.library.Library("aten", "IMPL")


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, value):
        if value.dtype == torch.float64:
            raise TypeError("Cannot convert a tensor to float64, which this device lacks.")
        layout = {"strides": value.stride(), "storage_offset": value.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, value.shape, dtype=value.dtype, device=f"{NAME}:0", **layout
        )
        tensor.value = value
        return tensor

    def new_tensor(self, data):  # Like `torch.tensor`, it does not dispatch.
        return OnDevice(self.value.new_tensor(data))

    def tolist(self):
        return self.value.tolist()

    def untyped_storage(self):
        return self.value.untyped_storage()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


def map_tensors(change, value):
    """Change each tensor among an operation's arguments or results. torch's pytrees are slow."""
    if isinstance(value, torch.Tensor):
        return change(value)
    if isinstance(value, list | tuple):
        return type(value)([map_tensors(change, each) for each in value])
    if isinstance(value, dict):
        return {key: map_tensors(change, each) for key, each in value.items()}
    return value


def unwrap(tensor):
    return tensor.value if isinstance(tensor, OnDevice) else tensor


def run(func, args, kwargs):
    tensors = []
    map_tensors(tensors.append, (args, kwargs))
    if any(type(each) not in (OnDevice, torch.Tensor, torch.nn.Parameter) for each in tensors):
        return NotImplemented
    on_device = any(isinstance(each, OnDevice) for each in tensors)
    mixed = on_device and any(each.is_cpu and each.ndim for each in tensors)
    if mixed and func.overloadpacket not in MAY_MIX:
        raise RuntimeError(f"{func} got tensors on two devices.")
    if device := kwargs.get("device"):
        on_device = device.type == NAME
        kwargs = kwargs | {"device": torch.device("cpu") if on_device else device}
    values, options = map_tensors(unwrap, (args, kwargs))
    result = OWN_KERNELS.get(func, func)(*values, **options)
    if func._schema.is_mutable and isinstance(result, torch.Tensor):
        return kwargs.get("out", args[0])
    return map_tensors(OnDevice, result) if on_device else result


class Mode(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket is aten.to:  # Inside another dispatch, it is not yet a copy.
            with self:
                return func.decompose(*args, **(kwargs or {}))
        return run(func, args, kwargs or {})


def install():
    """From here on, this thread can use the device `NAME`."""
    _setup_privateuseone_for_python_backend(NAME)
    LIBRARY.impl("linear", torch.nn.functional.linear, "PrivateUse1")  # So it is not broken up.
    make = torch.tensor  # It fills its result without dispatching.

    def tensor(data, device=None, **options):
        # transformers tells by this function whether it is building a model on the meta device.
        return make(data, device="cpu", **options).to(device or torch.empty(0).device)

    torch.tensor = tensor
    torch.use_deterministic_algorithms(True)  # Memory that nothing has written then holds NaN.
    # Views of a subclass need more care in inference mode.
    torch.inference_mode = lambda mode=True: torch.set_grad_enabled(not mode)
    torch.autograd.set_multithreading_enabled(False)
    os.environ["HF_DEACTIVATE_ASYNC_LOAD"] = "1"  # transformers would load on other threads.
    Mode().__enter__()
