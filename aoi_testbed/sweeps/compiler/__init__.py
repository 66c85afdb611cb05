"""Compiles a `Policy` subclass with numba, so that it gives Python's result or none.

numba alone does not promise that: its integers wrap, it makes a float of a value that is sometimes
an int, and its sums and sorts differ from numpy's in rounding and ties. So the methods are
rewritten to use checked operations and numpy's own routines. What has no such form is refused
before the sweep. Where a check fails during a run, the compiled code *gives up*, and the run is
played again in Python.

    policy_text, fields, vocabulary       a policy's text, its attributes, and what it may call
    expressions, statements, translation  rewrite its class as a module of plain functions
    exact/                                the checked operations that this module calls
    build                                 compiles that module, and the model's kernels
    internals                             all use of numba's and numpy's internals

The rest of the testbed uses only the names below. Importing them does not load numba.
"""

from aoi_testbed.sweeps.compiler.build import (
    COMPILING,
    CompiledPolicy,
    call_policy,
    compile_kernel,
    why_not_compiled,
)
from aoi_testbed.sweeps.compiler.policy_text import NotCompiled
from aoi_testbed.sweeps.compiler.translation import CHOOSE, GAVE_UP, OBSERVE

__all__ = [
    "CHOOSE",
    "COMPILING",
    "GAVE_UP",
    "OBSERVE",
    "CompiledPolicy",
    "NotCompiled",
    "call_policy",
    "compile_kernel",
    "why_not_compiled",
]
