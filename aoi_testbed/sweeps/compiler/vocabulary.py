"""What compiled code may call, and the name in `exact` that stands for each."""

import ast
import math
from typing import Any

import numpy as np

from shared.kernel import sort_descending

OPERATORS: dict[type[ast.operator], str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.RShift: "rshift",
    ast.BitAnd: "and_",
    ast.BitOr: "or_",
    ast.BitXor: "xor",
}
COMPARISONS: dict[type[ast.cmpop], str] = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}

# These may round otherwise in numba, so the C library's and numpy's own routines are called.
FROM_LIBM = ("log", "log2", "log10", "log1p", "exp", "expm1", "tanh", "sin", "cos", "erf", "erfc")
FROM_UFUNCS = ("log", "log2", "log10", "log1p", "exp", "tanh")

# numba's own versions agree with numpy's for these types, in the letters of `exact.base.letter`.
FROM_NUMBA = {
    **dict.fromkeys(("all", "any", "argmax", "argmin", "count_nonzero"), "[BIF]"),
    **dict.fromkeys(("array", "copy", "flatnonzero", "nonzero", "zeros_like"), "[BIF]"),
    **dict.fromkeys(("abs", "sqrt"), "[ifIF]"),
    **dict.fromkeys(("ceil", "floor", "isfinite", "isinf", "isnan"), "[fF]"),
    **dict.fromkeys(("max", "min", "sort"), "[IF]"),
    "cumsum": "I",  # of floats, numba makes 0.0 of a leading -0.0
}

_OF_ROWS = "argsort maximum mean minimum sum where"
OF_ROWS: dict[Any, str] = {
    getattr(np, name): f"np_{name}" for name in (*FROM_UFUNCS, *FROM_NUMBA, *_OF_ROWS.split())
}
_MATH = "sqrt floor ceil isnan isinf isfinite fabs"
OF_REALS: dict[Any, str] = {  # they convert an int to a float first
    **{getattr(math, name): f"math_{name}" for name in (*FROM_LIBM, *_MATH.split())},
    **dict.fromkeys((float, np.float64), "py_float"),
}
OTHER_FUNCTIONS: dict[Any, str] = {
    **{getattr(np, name): f"np_{name}" for name in ("arange", "full", "ones", "zeros")},
    **{each: f"py_{each.__name__}" for each in (int, abs, round)},
    bool: "truth",
    sort_descending: "sort_descending",
}
KEYWORDS = ("dtype", "kind", "p")

ARRAY_METHODS = "all any argmax argmin argsort copy cumsum max mean min nonzero sum".split()  # noqa: SIM905
OTHER_METHODS = ("choice", "permutation", "shuffle")
LIST_METHODS = ("append", "index")
ATTRIBUTES = ("shape", "size")
DTYPES: dict[Any, str] = {
    **dict.fromkeys((float, np.float64), "np.float64"),
    **dict.fromkeys((int, np.int64), "np.int64"),
    **dict.fromkeys((bool, np.bool_), "np.bool_"),
}

# A generator's methods: the defaults of their parameters, where `...` is none.
DRAWS: dict[str, dict[str, Any]] = {
    "random": {},
    "beta": {"a": ..., "b": ...},
    "gamma": {"shape": ..., "scale": 1.0},
    "normal": {"loc": 0.0, "scale": 1.0},
    "uniform": {"low": 0.0, "high": 1.0},
    "gumbel": {"loc": 0.0, "scale": 1.0},
    "integers": {"low": ..., "high": None},
}

# What to write for a construct that is refused, by the first pattern that its text matches.
ADVICE = {
    r"(np\.|numpy\.)?random\.": "draw from self.rng",
    r"(def|lambda)\b": "make it a method",
    r"(global|nonlocal)\b": "keep the value on self",
    r"(\{|(dict|set)\b)": "use a numpy array with an element for each channel",
    r"(print\b|f?['\"])": "take it out",
    r"try\b": "test for the case with `if`",
    r"(import|from)\b": "import at the top of the file",
    r"\(?\w+ :=": "assign on a line of its own",
    r"enumerate\b": "use it only after `in`, and with no keyword: enumerate(x, 1)",
    r"(zip|reversed)\b": "loop over a range of indices",
    r".*\.item$": "use int() or float()",
    r".*\.clip$": "use np.minimum and np.maximum",
    r".*\.fill$": "assign to array[:]",
    r".*\.standard_normal$": "use normal()",
    r".* << ": "multiply by a power of 2",
    r"(math\.)?pow$": "use **",
    r".*\.astype$": "multiply by 1.0 or by 1, or use int() on one element at a time",
    r".*\.empty$": "use np.zeros",
    r"": "write it as a loop over single numbers, or work it out in setup()",
}
