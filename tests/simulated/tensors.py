"""Tensors of the simulated device: each wraps a CPU tensor, on which its operators really run."""

import copy
import functools

import torch
from torch import Tensor
from torch._C import DispatchKey
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from tests.simulated.hardware import DEVICE, Hardware

aten = torch.ops.aten
hardware: Hardware | None = None  # set while the device is plugged in

COPIES = {aten.copy_, aten._to_copy}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
NEEDS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
# torch would build these from an empty tensor that it resizes, which a wrapper cannot follow.
FACTORIES = ["arange", "empty", "empty_strided", "eye", "hann_window", "linspace", "randperm"]


class DeviceTensor(Tensor):
    """`host` has the values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        hardware.hold(host)
        with torch.inference_mode(False):  # a view of it may need a version counter
            tensor = Tensor._make_wrapper_subclass(
                cls, host.shape, host.stride(), host.storage_offset(), None, host.dtype,
                device=DEVICE,
            )  # fmt: skip
        tensor.host = host
        return tensor

    def __repr__(self):
        return f"DeviceTensor({self.host})"

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        twin.__dict__ = copy.copy(self.__dict__) | {"host": twin.host}
        return twin

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy")
        return self.cpu().numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        if operator.has_kernel_for_dispatch_key(DispatchKey.CompositeImplicitAutograd):
            return operator.decompose(*args, **kwargs or {})  # inference mode leaves these whole
        return run(operator, *args, **kwargs or {})


def register_operators():
    """Catch the calls that reach the device with no `DeviceTensor` to announce them."""
    library = torch.library.Library("aten", "IMPL")
    for packet in (getattr(aten, name) for name in FACTORIES):
        for operator in (getattr(packet, name) for name in packet.overloads()):
            if any(argument.name == "device" for argument in operator._schema.arguments):
                library.impl(operator, functools.partial(run, operator), "PrivateUse1")
    library.impl("_copy_from", lambda a, b, _=False: run(aten.copy_.default, b, a), "PrivateUse1")
    return library


def run(operator, *args, **kwargs):
    """Do `operator` on the CPU, with the checks and the bookkeeping of a device."""
    if hardware is None:
        raise RuntimeError("the simulated device is not plugged in")
    given = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
    _refuse_mixed_devices(operator, given)
    leaves_device = (kwargs.get("device") or DEVICE).type == "cpu"
    if not operator.is_view:
        hardware.launch()
    if leaves_device or _needs_values(operator, given):
        hardware.wait()

    host_args, host_kwargs = tree_map(_on_cpu, (args, kwargs))
    with torch._C._AutoDispatchBelowADInplaceOrView():
        if operator is aten.convolution_overrideable.default:
            operator = aten.convolution.default
        result = operator(*host_args, **host_kwargs)
    if leaves_device:
        return result
    written = {id(_on_cpu(t)): t for t in given} if operator._schema.is_mutable else {}

    def wrapped(host):
        if id(host) not in written:
            return DeviceTensor(host)
        tensor = written[id(host)]
        if torch.Tag.inplace_view in operator.tags or tensor.shape != host.shape:
            with torch._C._DisableTorchDispatch(), torch._C._AutoDispatchBelowADInplaceOrView():
                tensor.as_strided_(host.shape, host.stride(), host.storage_offset())
        return tensor

    return tree_map_only(Tensor, wrapped, result)


def _on_cpu(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return value.host if isinstance(value, DeviceTensor) else value


def _refuse_mixed_devices(operator, given):
    """CPU tensors may be copied, be the indices, or be scalars."""
    if operator.overloadpacket in COPIES:
        return
    operands = given[:1] if operator.overloadpacket in INDEXING else given
    if any(tensor.is_cpu and tensor.dim() > 0 for tensor in operands):
        raise RuntimeError(f"{operator}: expected all tensors to be on the same device")


def _needs_values(operator, given):
    if operator.overloadpacket in INDEXING:
        return any(index.dtype == torch.bool for index in given[1:])
    if operator is aten.copy_.default:
        return given[0].is_cpu
    return not NEEDS_VALUES.isdisjoint(operator.tags)
