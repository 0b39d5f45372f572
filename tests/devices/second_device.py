"""A second torch device. It computes on the CPU, but keeps a GPU's rules:

- an operation refuses tensors on two devices, except for a lone number and for indices;
- NumPy cannot read its tensors;
- it has a memory of its own, and notes what is uploaded to it.

Torch cannot forget a device, so `install` belongs in a process of its own.
"""

import collections
import functools
import types
import zlib

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "second"
aten = torch.ops.aten
_CPU = torch.device("cpu")
_KERNELS = torch.library.Library("aten", "IMPL")  # Empty until `install`.
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_FILLING = {aten.fill_, aten.masked_fill, aten.masked_fill_}
_FACTORIES = [
    aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m,
    aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default,
]  # fmt: skip


class Log:
    """What the device has been asked to do since `clear`."""

    def clear(self):
        self.uploads = collections.Counter()  # By (bytes, checksum).
        self.operations = 0
        self.unrepeatable = set()  # Operations that ran without deterministic kernels asked for.
        self.free_memory = 2**34

    @property
    def uploaded_bytes(self):
        return sum(size * times for (size, _), times in self.uploads.items())

    def note_upload(self, tensor):
        content = tensor.detach().resolve_conj().numpy().tobytes()
        self.uploads[len(content), zlib.crc32(content)] += 1


LOG = Log()
LOG.clear()


class Remote(torch.Tensor):
    """A tensor on the second device. `held` is the CPU tensor that has its numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        remote = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=device()
        )
        remote.held = held
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})

    # Torch does the rest in C++, straight on the memory that a wrapper does not have.

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        self.held = other.held

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        twin = Remote(self.held.clone()).requires_grad_(self.requires_grad)
        vars(twin).update(vars(self) | {"held": twin.held})
        return twin

    def __repr__(self):
        return f"Remote({self.held})"


def _run(operation, args, kwargs):
    on_host = []
    plain_args = _unwrapped(args, on_host)
    plain_kwargs = {name: _unwrapped(value, on_host) for name, value in kwargs.items()}
    if on_host:
        _admit(operation, args, on_host)
    computes, mutates = _nature(operation)
    if computes:
        LOG.operations += 1
        if not torch.are_deterministic_algorithms_enabled():
            LOG.unrepeatable.add(str(operation))
    if target := kwargs.get("device"):
        plain_kwargs["device"] = _CPU
    # Without this, the CPU's kernels would ignore that a complex view is conjugated.
    with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
        result = operation(*plain_args, **plain_kwargs)
    if target == _CPU:
        return result
    if mutates:  # It must return the very tensor that it changed.
        return return_and_correct_aliasing(operation, args, kwargs, _wrapped(result))
    return _wrapped(result)


@functools.cache
def _nature(operation):
    """Whether it computes, as views and copies do not, and whether it changes an argument."""
    moves = operation.is_view or operation.overloadpacket in (aten.copy_, aten._to_copy)
    return not moves, operation._schema.is_mutable


def _admit(operation, args, on_host):
    """Raise as CUDA does, unless this operation may take these CPU tensors."""
    kind, into_device = operation.overloadpacket, isinstance(args[0], Remote)
    if kind is aten.copy_:
        allowed = on_host
    elif kind in _INDEXING:
        allowed = [*args[1], *(x for x in on_host if not x.ndim)] if into_device else []
    elif kind in _FILLING or torch.Tag.pointwise in operation.tags:
        writes_to_host = operation._schema.is_mutable and not into_device
        allowed = [] if writes_to_host else [x for x in on_host if not x.ndim]
    else:
        allowed = []
    if not {id(x) for x in on_host} <= {id(x) for x in allowed}:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}")
    for tensor in on_host if into_device else ():
        LOG.note_upload(tensor)


def _unwrapped(value, on_host):
    if isinstance(value, Remote):
        return value.held
    if type(value) in (list, tuple):
        return [_unwrapped(item, on_host) for item in value]
    if isinstance(value, torch.Tensor):
        on_host.append(value)
    return value


def _wrapped(value):
    if type(value) in (list, tuple):
        return type(value)(map(_wrapped, value))
    return Remote(value) if isinstance(value, torch.Tensor) else value


def _create(factory, *args, **kwargs):
    return Remote(factory(*args, **kwargs | {"device": _CPU}))


def _upload(source, target, non_blocking=False):
    """`torch.tensor` copies by this way, past `__torch_dispatch__`."""
    LOG.note_upload(source)
    target.held.copy_(source)
    return target


@functools.cache
def device():
    return torch.device(NAME, 0)


def install():
    backend = types.SimpleNamespace(
        is_available=lambda: True,
        is_initialized=lambda: True,
        current_device=lambda: 0,
        device_count=lambda: 1,
        manual_seed_all=lambda seed: None,
        _is_in_bad_fork=lambda: False,
        mem_get_info=lambda device: (LOG.free_memory, LOG.free_memory),
        memory_reserved=lambda device: 0,
        memory_allocated=lambda device: 0,
    )
    _setup_privateuseone_for_python_backend(NAME, backend)
    torch.autograd.set_multithreading_enabled(False)
    for factory in _FACTORIES:
        _KERNELS.impl(factory, functools.partial(_create, factory), "PrivateUse1")
    _KERNELS.impl("_copy_from", _upload, "PrivateUse1")
