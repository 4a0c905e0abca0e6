"""Numba's compiler for kernels that only other kernels call.

A caller links its callees' intermediate code into its own, optimises the whole and generates machine code for
it. Doing either for a callee alone would only lengthen the first use.
"""

from typing import Any

from numba.core import codegen, compiler


class _LinkedOnly(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Leave it to the caller."""

    def _finalize_specific(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # keeps a copy for the callers
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM emits nothing for these
        super()._finalize_specific()


class InnerCompiler(compiler.Compiler):
    """The usual passes, into a library that can be linked and cached but not run."""

    def define_pipelines(self) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        return super().define_pipelines()
