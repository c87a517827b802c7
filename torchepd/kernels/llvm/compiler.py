"""Turns a kernel's text into a function for this processor, by way of a cache on disk."""

import contextlib
import ctypes
import hashlib
import os
import platform
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

NAME = "kernel"
ALLOCATE, RELEASE = "PyMem_RawMalloc", "PyMem_RawFree"  # on every platform, and need no GIL
# ctypes releases the GIL around a call of this type.
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
_CHECKSUM = hashlib.sha256().digest_size


class Target(NamedTuple):
    """What machine code is made for, in LLVM's terms."""

    triple: str
    processor: str
    features: str
    relocation: str


def cache_folder() -> Path:
    """Where machine code is kept between runs."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchepd", "kernels")


def compiled(text: str) -> Callable[[bytes], int]:
    """The function `NAME` in `text`, which is LLVM's assembly language."""
    llvm, host = _llvm(), target()
    machine = llvm.Target.from_triple(host.triple).create_target_machine(
        host.processor, host.features, opt=2, reloc=host.relocation, jit=True
    )
    key = hashlib.sha256(f"{llvm.llvm_version_info}{host}{text}".encode()).hexdigest()[:32]
    binary = _stored(key)
    if binary is None:
        binary = machine.emit_object(_optimised(text, machine))
        _store(key, binary)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(binary))
    engine.finalize_object()
    address = engine.get_function_address(NAME)
    engine.detach()  # never freed: at exit, another thread may still be inside the function
    return _SIGNATURE(address)


@cache
def _llvm() -> Any:
    from llvmlite import binding as llvm

    llvm.check_jit_execution()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name in (ALLOCATE, RELEASE):
        llvm.add_symbol(name, ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value)
    return llvm


def target() -> Target:
    """This machine."""
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every system tells
        features = ""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    relocation = "static" if is_x86 else "default"
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features, relocation)


def lanes() -> int:
    """The floats in one of this processor's vectors."""
    features = target().features.split(",")
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


def _optimised(text: str, machine: Any) -> Any:
    llvm = _llvm()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    # The kernels say themselves what is a vector and what is unrolled.
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return module


def _stored(key: str) -> bytes | None:
    try:
        content = (cache_folder() / key).read_bytes()
    except (OSError, RuntimeError):  # the latter, for a user without a home
        return None
    checksum, binary = content[:_CHECKSUM], content[_CHECKSUM:]
    return binary if checksum == hashlib.sha256(binary).digest() else None


def _store(key: str, binary: bytes) -> None:
    """Where nothing can be written, each process compiles for itself."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as private:
            Path(private, key).write_bytes(hashlib.sha256(binary).digest() + binary)
            Path(private, key).replace(folder / key)
