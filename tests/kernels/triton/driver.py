"""A stub of CUDA's driver. Triton's own launcher binds, compiles and checks; nothing is run."""

import math
from types import SimpleNamespace

import torch
from triton.backends.compiler import GPUTarget

TYPES = {torch.float32: "fp32", torch.float64: "fp64", torch.int32: "i32", torch.int64: "i64"}
SHARED = 48 * 1024  # what every GPU has


def stub(capability, launched):
    """A driver that adds the name of each kernel that it is given to `launched`."""

    def load_binary(name, binary, shared, device):
        assert binary.startswith(b"\x7fELF")
        return object(), name, 0, 0, 1024

    def launcher(source, metadata):
        assert metadata.target.arch == capability
        assert metadata.global_scratch_size == 0  # which would need an allocator

        def launch(x, y, z, stream, name, packed, described, on_entry, on_exit, *arguments):
            assert 0 < math.prod([x, y, z]) < 2**31 and max(y, z) < 2**16
            for given, kind in zip(arguments, source.signature.values(), strict=True):
                if torch.is_tensor(given):
                    assert kind == f"*{TYPES[given.dtype]}" and given.is_contiguous()
                elif kind != "constexpr":
                    assert type(given) is int and 0 <= given < 2 ** (int(kind[1:]) - 1)
            launched.append(name)

        return launch

    return SimpleNamespace(
        utils=SimpleNamespace(
            load_binary=load_binary,
            unload_module=lambda _: None,
            get_device_properties=lambda _: {"max_shared_mem": SHARED},
        ),
        launcher_cls=launcher,
        get_current_device=lambda: capability,  # Triton keeps its kernels by device
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
