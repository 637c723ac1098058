"""A torch device that is not the CPU, and raises where CUDA would, over the host's memory.

It takes torch's slot for private backends, which cannot be given back: use it in a process of its
own. It shows where tensors are, and nothing of CUDA's rounding or speed. It has no sparse tensors.
"""

import torch
from torch.utils import backend_registration

NAME = "emulated"
aten = torch.ops.aten
_CPU_KEYS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# These only describe memory, so the CPU's kernels serve any device.
_DESCRIBING = {"as_strided", "view", "_reshape_alias", "unfold", "set_", "is_set_to"}
_DESCRIBING |= {"view_as_real", "view_as_complex"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "baddbmm"}
_libraries = []  # a library's kernels last as long as it does


class _Backend(backend_registration._DummyBackendModule):
    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        """Random numbers are the CPU's, whose state is restored by itself."""


class _Generator(torch.Generator):
    """A CPU generator that claims to be on the device; a real one would need C++."""

    made = set()  # noqa: RUF012

    def __new__(cls, device="cpu"):
        return torch.Generator() if torch.device(device).type == "cpu" else super().__new__(cls)

    def __init__(self, device):
        self.made.add(self._cdata)

    @property
    def device(self):
        return torch.device(NAME, 0)


def register():
    """Make the device exist, and return its name."""
    from botorch_qhsri._core import random

    backend_registration._setup_privateuseone_for_python_backend(NAME, backend_module=_Backend())
    _libraries.append(library := torch.library.Library("aten", "IMPL"))
    for qualified in torch._C._dispatch_get_all_op_names():
        space, _, full_name = qualified.partition("::")
        if space == "aten" and torch._C._dispatch_has_kernel_for_dispatch_key(qualified, "CPU"):
            name, _, overload = full_name.partition(".")
            operation = getattr(getattr(aten, name), overload or "default")
            library.impl(full_name, _kernel(name, operation), "PrivateUse1")
    library.impl("_copy_from", _transfer, "PrivateUse1")
    library.impl("_linalg_check_errors", _check_on_host, "PrivateUse1")
    clone = torch.UntypedStorage.clone  # for deepcopy, as the device has no allocator
    torch.UntypedStorage.clone = lambda s: _claim(s.host.clone()) if _is_ours(s) else clone(s)
    random.Generator = _Generator
    return f"{NAME}:0"


def _mapped(function, value):
    if type(value) in (list, tuple):
        return type(value)([_mapped(function, item) for item in value])
    return function(value)


def _is_ours(value):
    return isinstance(value, torch.Tensor | torch.UntypedStorage) and value.device.type == NAME


def _claim(host):
    """A storage on the device over the memory of `host`, which it keeps alive."""
    build = torch._C._construct_storage_from_data_pointer
    storage = build(host.data_ptr(), torch.device(NAME, 0), host.nbytes())
    storage.host = host
    return storage


def _on_device(host, tensor=None):
    """`tensor`, or a new one on the device, as an alias of the CPU tensor `host`."""
    tensor = torch._C._acc.create_empty_tensor((0,), host.dtype) if tensor is None else tensor
    layout = host.storage_offset(), host.shape, host.stride()
    rebind = aten.set_.source_Storage_storage_offset
    rebind.redispatch(_CPU_KEYS, tensor, _claim(host.untyped_storage()), *layout)
    return tensor


def _on_host(tensor):
    if not _is_ours(tensor):
        return tensor
    alias = torch.empty(0, dtype=tensor.dtype, device="cpu")
    if (memory := getattr(tensor.untyped_storage(), "host", None)) is None:
        return alias.new_empty(tensor.shape)
    return alias.set_(memory, tensor.storage_offset(), tensor.shape, tensor.stride())


def _transfer(source, target, non_blocking=False):
    _on_host(target).copy_(_on_host(source))
    return target


def _check_on_host(info, api_name, *, is_matrix):
    aten._linalg_check_errors(_on_host(info), api_name, is_matrix=is_matrix)


def _refuse_what_cuda_would(name, arguments, keywords):
    first = arguments[0] if arguments else None
    operands = (
        [first, *arguments[2:]] if name in _INDEXING else arguments
    )  # indices may be anywhere
    for value in [*operands, *keywords.values(), *(first if type(first) is list else ())]:
        if isinstance(value, torch.Tensor) and not _is_ours(value):
            is_target = value is first and (name in _INDEXING or name.endswith("_"))
            if value.ndim or is_target:
                raise RuntimeError(f"{name} got tensors on both {NAME}:0 and {value.device}.")
        elif isinstance(value, torch.Generator) and value._cdata not in _Generator.made:
            raise RuntimeError(f"{name} got a CPU generator for a tensor on {NAME}:0.")
    if name in _PRODUCTS and not first.is_floating_point():
        raise RuntimeError(f"CUDA has no {name} for {first.dtype}.")
    if name == "sort" and first.dtype == torch.bool:
        raise RuntimeError("CUDA cannot sort booleans in torch 2.4.")
    if name.startswith("index_add") and first.is_floating_point() and not _is_backward():
        raise RuntimeError("On CUDA, index_add of floats varies from run to run.")


def _is_backward():
    return torch._C._current_graph_task_id() != -1


def _kernel(name, operation):
    if name in _DESCRIBING:
        return lambda *arguments, **keywords: operation.redispatch(
            _CPU_KEYS, *arguments, **keywords
        )
    takes_numbers = torch._C._should_allow_numbers_as_tensors(name)
    wants_tensor = [
        not takes_numbers and str(a.type) == "Tensor" for a in operation._schema.arguments
    ]

    def run(*arguments, **keywords):
        _refuse_what_cuda_would(name, arguments, keywords)
        originals = {}

        def lower(value):
            if _is_ours(value):
                originals[id(alias := _on_host(value))] = value
                return alias
            return torch.device("cpu") if isinstance(value, torch.device) else value

        def lift(value):
            return (
                _on_device(value, originals.get(id(value)))
                if isinstance(value, torch.Tensor)
                else value
            )

        lowered = _mapped(lower, list(arguments))
        keywords = {key: lower(value) for key, value in keywords.items()}
        for i, value in enumerate(lowered):  # the dispatcher has unwrapped scalar tensors
            if wants_tensor[i] and isinstance(value, int | float):
                partner = next(other for other in lowered if isinstance(other, torch.Tensor))
                lowered[i] = torch.tensor(
                    value, dtype=torch.result_type(partner, value), device="cpu"
                )
        with torch._C.DisableTorchFunction():
            return _mapped(lift, operation(*lowered, **keywords))

    return run
