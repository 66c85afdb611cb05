"""Compiles a `Policy` subclass with numba, so that it gives Python's result or none.

numba alone does not promise that: its integers wrap, it makes a float of a value that is sometimes
an int, and its sums and sorts differ from numpy's in rounding and ties. So the methods are
rewritten to use checked operations and numpy's own routines. What has no such form is refused
before the sweep. Where a check fails during a run, the compiled code *gives up*, and the run is
played again in Python.

    sources, vocabulary, fields           what a policy is made of
    expressions, statements, translation  rewrite its class as a module of plain functions
    exact/                                what that module calls
    internals                             all use of numba's and numpy's internals
    build                                 compiles it, and lays out the state of each source
"""
