"""A pretend accelerator, which computes on the CPU and refuses what a real one would.

That is mixed devices, `.numpy()`, the CPU's generators and, as on MPS, float64 if it is told to.
Its graphs, like CUDA's, replay the operations on the captured tensors and run no Python.
Importing this registers the device `pretend` for the rest of the process.
"""

from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import chain
from types import SimpleNamespace

import torch
from torch import Tensor
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from pympo.system.products import fast_products

_setup_privateuseone_for_python_backend("pretend")
DEVICE, CPU, aten = torch.device("pretend", 0), torch.device("cpu"), torch.ops.aten
state = SimpleNamespace(has_float64=True, operations=[], waits=[], graph=None)
"""The names of all operations so far, and of those for whose result the host had to wait."""

_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_SIZED_BY_VALUES = {aten.nonzero, aten.masked_select, aten._unique2, aten.bincount}
_READING = {aten._local_scalar_dense, aten.equal, aten._linalg_check_errors, *_SIZED_BY_VALUES}


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        _require_supported(host.dtype)
        layout = host.shape, host.stride(), host.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=DEVICE)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs, kind = kwargs or {}, func.overloadpacket
        if torch.is_inference_mode_enabled() and func._can_decompose():  # autograd would have
            return func.decompose(*args, **kwargs)
        _require_one_device(func, args, kwargs)
        _require_supported(kwargs.get("dtype"))
        leaves = kwargs.get("device") == CPU or (kind is aten.copy_ and args[0].is_cpu)
        is_masked = kind in _INDEXING and any(getattr(i, "dtype", 0) == torch.bool for i in args[1])
        state.operations.append(kind.__name__)
        if leaves or is_masked or kind in _READING:
            state.waits.append(kind.__name__)
        if leaves or is_masked or kind in _READING or (kind is aten.copy_ and args[1].is_cpu):
            _require_no_capture(func)

        call = partial(func, *_on_host(args), **{key: _on_host(v) for key, v in kwargs.items()})
        result = call() if state.graph is None or func.is_view else state.graph.record(call)
        if leaves:
            return result
        if torch.Tag.inplace_view in func.tags:
            return return_and_correct_aliasing(func, args, kwargs, result)
        with torch.inference_mode(args[0].is_inference()) if func.is_view else nullcontext():
            return cls(result) if type(result) is Tensor else tree_map_only(Tensor, cls, result)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a pretend tensor to numpy; use Tensor.cpu() first")
        return self.detach().cpu().numpy()

    # The rest is what any device's tensors do, and a subclass has to be taught.
    def tolist(self):
        return self.cpu().tolist()

    def data_ptr(self):
        return self.host.data_ptr()

    def untyped_storage(self):
        return self.host.untyped_storage()

    def __deepcopy__(self, memo):
        twin = OnDevice(self.host.clone()).requires_grad_(self.requires_grad)
        vars(twin).update(vars(self), host=twin.host)
        return twin

    def __repr__(self):
        return f"OnDevice({self.host})"

    def __tensor_flatten__(self):  # with these two, `Module.to` keeps shared parameters shared
        return ["host"], None

    @staticmethod
    def __tensor_unflatten__(tensors, *_):
        return OnDevice(tensors["host"])

    def _set_data(self, other):
        Tensor.data.__set__(self, other)
        self.host = other.host

    data = property(Tensor.data.__get__, _set_data)


class Graph:
    def __init__(self):
        self.calls, self.overwritten = [], []

    def record(self, call):
        """The call is made, for its result's shapes. What it overwrites is put back later."""
        schema = call.func._schema.arguments
        values = dict(zip((each.name for each in schema), call.args, strict=False)) | call.keywords
        written = [values[a.name] for a in schema if a.alias_info and a.alias_info.is_write]
        self.overwritten += [(tensor, tensor.clone()) for tensor in tree_leaves(written)]
        self.calls.append((call, call()))
        return self.calls[-1][1]

    @torch.no_grad()
    def replay(self):
        state.operations.append("replay")
        with fast_products():  # so that the host rounds as it did in the captured step
            for call, results in self.calls:
                for old, new in zip(tree_leaves(results), tree_leaves(call()), strict=True):
                    if isinstance(old, Tensor) and old.data_ptr() != new.data_ptr():
                        old.data.copy_(new)


@contextmanager
def _capturing(graph, **_):
    state.graph = graph
    try:
        yield
    finally:
        state.graph = None
        for tensor, values in reversed(graph.overwritten):
            tensor.data.copy_(values)


def _require_no_capture(operation):
    if state.graph is not None:
        raise RuntimeError(f"{operation} involves the host, which a graph cannot.")


def _on_host(value):
    if isinstance(value, torch.device):
        return CPU
    if isinstance(value, list | tuple):
        return [_on_host(each) for each in value]
    return value.host if isinstance(value, OnDevice) else value


def _require_supported(dtype):
    if dtype == torch.float64 and not state.has_float64:
        raise TypeError("The pretend device has no float64.")


def _require_one_device(func, args, kwargs):
    """As on CUDA, the CPU may supply a scalar, indices, or either side of a copy."""
    if func.overloadpacket is aten.copy_:
        return
    if func.overloadpacket in _INDEXING and isinstance(args[0], OnDevice):
        args = args[2:]
    elif func._schema.is_mutable and isinstance(args[0], Tensor) and args[0].is_cpu:
        raise RuntimeError(f"{func} found two devices, pretend and cpu.")
    groups = (each if isinstance(each, list) else [each] for each in (*args, *kwargs.values()))
    for value in chain.from_iterable(groups):
        if isinstance(value, torch.Generator):
            raise RuntimeError(f"{func} on the pretend device got a generator for {value.device}.")
        if isinstance(value, Tensor) and value.is_cpu and value.ndim:
            raise RuntimeError(f"{func} found two devices, pretend and cpu.")


def _made_on_host(factory):
    return lambda *args, **kwargs: OnDevice(factory(*args, **kwargs | {"device": CPU}))


def _copy_from(source, target, non_blocking=False):
    _require_no_capture("A copy")
    _on_host(target).copy_(_on_host(source))
    return target


def _stream(*_):
    return SimpleNamespace(wait_stream=lambda _: None)


vars(torch.pretend).update(CUDAGraph=Graph, graph=_capturing, Stream=_stream)
vars(torch.pretend).update(current_stream=_stream, stream=nullcontext, device=nullcontext)
_kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
_kernels.impl("_copy_from", _copy_from)
for _factory in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step),
):
    _kernels.impl(_factory, _made_on_host(_factory))
