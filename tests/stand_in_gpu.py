"""A stand-in for CUDA on a machine without it. The `gpu` fixture in conftest.py switches it on.

A tensor that is sent to `cuda` stays in main memory, but its storage is marked, it reports
`cuda:N` as its device, and every torch call is held to CUDA's rules:

- Tensors of two devices do not meet, except as below.
- A 0-D CPU tensor may stand for a number in elementwise operations.
- CPU indices may index a device tensor, but not the other way round.
- `to`, `copy_` and assignment to a slice copy between devices.
- A generator serves its own device only, and NumPy cannot read a device tensor.

It knows nothing of kernels, memory, streams, rounding or tracing, nor of what happens inside a
backward pass.
"""

from contextlib import contextmanager

import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

CPU = torch.device("cpu")
COPYING = {"copy_", "to", "cpu", "cuda", "type_as", "as_tensor", "tensor", "new_tensor"}
# These read only the shape or the type of their other tensors.
LOOSE = {"expand_as", "view_as", "reshape_as", "result_type", "_has_compatible_shallow_copy_type"}
NOT_ELEMENTWISE = {"cat", "stack", "hstack", "vstack", "column_stack", "equal", "einsum"}
NOT_ELEMENTWISE |= {"clamp", "clip", "addcmul", "addcdiv"}  # only some releases take a CPU scalar
_Generator = torch.Generator


class _AnyGenerator(type(_Generator)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, _Generator)


class Generator(_Generator, metaclass=_AnyGenerator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls, "cpu")

    def __init__(self, device="cpu"):
        self.place = _named(device)

    @property
    def device(self):
        return self.place


def _named(device):
    device = torch.device(device)
    if device.type != "cuda":
        return device
    index = torch.cuda.current_device() if device.index is None else device.index
    if index >= torch.cuda.device_count():
        raise RuntimeError("CUDA error: invalid device ordinal")
    return torch.device("cuda", index)


def _tensors(tree):
    """Those in nested tuples and lists. PyTorch's `tree_leaves` is too slow for every call."""
    if isinstance(tree, Tensor):
        return [tree]
    parts = tree if isinstance(tree, (tuple, list)) else ()
    return [tensor for part in parts for tensor in _tensors(part)]


def _where(tensor):
    return getattr(tensor.untyped_storage(), "stand_in", None) or tensor.device


def _place(result, device):
    if device.type == "cuda":
        for tensor in _tensors(result):
            tensor.untyped_storage().stand_in = device
    return result


def _refuse(name, devices):
    found = " and ".join(sorted(map(str, devices)))
    raise RuntimeError(f"Expected all tensors to be on the same device, but {name} found {found}")


class StandIn(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if name in ("__get__", "__set__"):
            return self._attribute(function, args)
        if name == "_parse_to" and args and isinstance(args[0], Tensor):  # module.to(tensor)
            return (_where(args[0]), *function(*args, **kwargs)[1:])
        if name in ("device", "_parse_to") or name in LOOSE:
            return function(*args, **kwargs)
        if name == "__deepcopy__":
            return _place(function(*args), _where(args[0]))
        if name == "grad":
            slopes = function(*args, **kwargs)
            inputs = _tensors(args[1])
            return tuple(_place(g, _where(x)) for g, x in zip(slopes, inputs, strict=True))
        asked = kwargs.get("device") and _named(kwargs["device"])
        if asked and asked.type == "cuda":
            kwargs["device"] = CPU
        if name in COPYING:
            return self._copy(name, function, args, kwargs, asked)
        tensors = _tensors([*args, *kwargs.values()])
        device = asked or self._common(name, args, tensors)
        if device.type == "cuda" and name in ("numpy", "__array__"):
            raise TypeError(f"can't convert {device} device type tensor to numpy")
        generator = kwargs.get("generator")
        if generator is not None and generator.device.type != device.type:
            raise RuntimeError(f"Expected a '{device.type}' device type for generator in {name}")
        held = {id(each.untyped_storage()) for each in tensors if _where(each) != device}

        def placed(each):  # a result that shares memory with a CPU argument must not mark it
            shares = isinstance(each, Tensor) and id(each.untyped_storage()) in held
            return each.clone() if shares else each

        result = function(*args, **kwargs)
        return _place(tree_map(placed, result) if held else result, device)

    def _attribute(self, function, args):
        attribute, device = function.__self__.__name__, _where(args[0])
        if device.type == "cuda" and attribute in ("device", "is_cuda", "is_cpu"):
            return {"device": device, "is_cuda": True, "is_cpu": False}[attribute]
        return _place(function(*args), device)

    def _common(self, name, args, tensors):
        devices = {_where(each) for each in tensors}
        if len(devices) <= 1:
            return devices.pop() if devices else CPU
        if name in ("__getitem__", "__setitem__"):
            own, arrays = _where(args[0]), [each for each in _tensors(args[1]) if each.ndim]
            values = [each for each in args[2:] if arrays and torch.is_tensor(each) and each.ndim]
            allowed = all(_where(each) in (own, CPU) for each in arrays)
            if allowed and all(_where(each) == own for each in values):
                return own
            _refuse(name, devices)
        in_place = name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
        counted = {
            _where(each)
            for index, each in enumerate(tensors)
            if each.ndim or _where(each) != CPU or (in_place and not index)
        }
        if len(counted) > 1 or name in NOT_ELEMENTWISE:
            _refuse(name, devices)
        return counted.pop()

    def _copy(self, name, function, args, kwargs, device):
        source, rest = args[0], list(args[1:])
        if name == "copy_":
            return function(*args, **kwargs)
        if name in ("cpu", "cuda"):
            index = rest[0] if rest and name == "cuda" else None
            device, function, rest = _named(torch.device(name, index)), Tensor.to, [CPU]
        elif name in ("to", "type_as") and rest and isinstance(rest[0], Tensor):
            device = _where(rest[0])
        elif name == "to" and rest and isinstance(rest[0], str | torch.device):
            device = _named(rest[0])
            rest[0] = CPU if device.type == "cuda" else device
        own = _where(source) if isinstance(source, Tensor) else CPU
        device = device or own
        result = function(source, *rest, **kwargs)
        # Without a copy, the mark would fall on the source as well.
        return _place(result.clone() if device != own else result, device)


@contextmanager
def stand_in_gpus(count=1):
    current = [0]

    def set_device(index):
        current[0] = _named(torch.device("cuda", index)).index

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "is_available", lambda: True)
        patch.setattr(torch.cuda, "device_count", lambda: count)
        patch.setattr(torch.cuda, "current_device", lambda: current[0])
        patch.setattr(torch.cuda, "set_device", set_device)
        patch.setattr(torch.cuda, "_lazy_init", lambda: None)
        patch.setattr(torch, "Generator", Generator)
        with StandIn():
            yield
