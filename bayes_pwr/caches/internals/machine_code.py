"""A compiled C function that can be pickled, and run by a process that has not got its source."""

import ctypes
import gc
import re
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any, Self

from llvmlite import binding as llvm
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.types import WrapperAddressProtocol
from numba.extending import get_cython_function_address

# PyTensor looks up SciPy's routines in the interpreter at their first use, and keeps each address in such a variable.
_POINTER = re.compile(r"_ptr_cache_(scipy\.[\w.]+?)\.([^\W\d]\w*)(\.\d+)*")
_MODULES = {"scipy.blas": "scipy.linalg.cython_blas", "scipy.lapack": "scipy.linalg.cython_lapack"}
# PyTensor 2 writes a special function's address into the code, with that of a wrapper that the code never opens.
_ADDRESS = re.compile(r"numba\.dynamic\.globals\.([0-9a-f]+)")
_SPECIAL = "scipy.special.cython_special"


@dataclass(frozen=True)
class MachineCode:
    """One function's object code, with what a process must supply to run it."""

    name: str
    code: bytes  # an object file
    needs: tuple[str, ...]  # the symbols that it leaves to the process
    pointers: tuple[tuple[str, str, str], ...]  # a variable, and the module and routine whose address it takes

    @classmethod
    def of(cls, function: Any) -> Self | None:
        """From Numba's `cfunc`. None if it holds an address that another process could not find again."""
        library = function._library
        module = library._final_module.clone()
        pointers = []
        for variable in module.global_variables:
            if found := _POINTER.fullmatch(variable.name):
                variable.linkage = "external"
                pointers.append((variable.name, _MODULES.get(found[1], found[1]), found[2]))
            elif found := _ADDRESS.fullmatch(variable.name):
                address = int(found[1], 16)
                variable.linkage = "external"
                if routine := _special_functions().get(address):
                    pointers.append((variable.name, _SPECIAL, routine))
                elif not _is_wrapper(address):
                    return None
        declared = (symbol.name for symbol in (*module.functions, *module.global_variables) if symbol.is_declaration)
        needs = tuple(name for name in declared if not name.startswith("llvm."))
        code = library.codegen._tm.emit_object(module) if pointers else library.serialize_using_object_code()[2][0]
        return cls(function.native_name, code, needs, tuple(pointers))

    @property
    def can_run(self) -> bool:
        """Ask first: LLVM ends the process if a symbol is missing."""
        rtsys.initialize(cpu_target.target_context)
        return all(llvm.address_of_symbol(name) for name in self.needs)

    @property
    def address(self) -> int:
        """Where the function is in this process, which loads it on first use."""
        return self._engine.get_function_address(self.name)

    @cached_property
    def _engine(self) -> Any:
        """One of its own: two models compiled in different processes can have the same names for their functions."""
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(self.code))
        engine.finalize_object()
        for variable, module, routine in self.pointers:
            pointer = ctypes.c_void_p.from_address(engine.get_global_value_address(variable))
            pointer.value = get_cython_function_address(module, routine)
        return engine


def compilation_target() -> object:
    """The processor, and the features of it, that Numba compiles for."""
    return cpu_target.target_context.codegen().magic_tuple()


def _special_functions() -> dict[int, str]:
    return {get_cython_function_address(_SPECIAL, name): name for name in import_module(_SPECIAL).__pyx_capi__}


def _is_wrapper(address: int) -> bool:
    return any(id(one) == address and isinstance(one, WrapperAddressProtocol) for one in gc.get_objects())
