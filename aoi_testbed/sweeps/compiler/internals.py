"""All that the compiler uses of numba's and numpy's internals.

numba's are used by name, so a change there raises an error. numpy's are used by address, where a
change could crash, so each is checked first and raises OSError. The policy then runs in Python.
"""
# mypy: disallow-untyped-decorators=False, disallow-subclassing-any=False

import ctypes
import functools
import threading
from collections.abc import Iterator
from types import CodeType
from typing import Any, NoReturn

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, compiler, compiler_machinery, typed_passes
from numba.core import ir as numba_ir
from numba.extending import intrinsic, overload, register_jitable

from aoi_testbed.sweeps.compiler.fields import GENERATOR, FieldType
from shared.kernel import KERNELS

GENERATOR_TYPE = types.CPointer(types.uint8)
STATE_TYPE = types.CPointer(types.int64)
_WORD = ir.IntType(64)
_SCRATCH_WORDS = 16
_TWO_TYPES = (
    "a value is now of one type and now of another, such as int and float, or bool and int; "
    "give it one type, with 0.0 for 0, or with float(), int() or bool()"
)

last_given_up = threading.local()


def refuse(reason: str, place: Any = None) -> NoReturn:
    raise numba.TypingError(f"«{reason}»", place)  # the marks are found in numba's long report


def native(name: str, address: Any, signature: Any) -> Any:
    """A C function, linked by name so that the code which calls it can be cached."""
    llvmlite.binding.add_symbol(f"aoi_{name}", ctypes.cast(address, ctypes.c_void_p).value)
    return types.ExternalFunction(f"aoi_{name}", signature)


class _UfuncStruct(ctypes.Structure):
    """The start of numpy's PyUFuncObject."""

    _fields_ = (
        ("head", ctypes.c_char * object.__basicsize__),
        ("counts", ctypes.c_int * 4),
        ("functions", ctypes.POINTER(ctypes.c_void_p)),
        ("data", ctypes.POINTER(ctypes.c_void_p)),
        ("ntypes", ctypes.c_int),
    )


def ufunc_loop(ufunc: Any) -> Any:
    """The loop that numpy runs on float64. It takes the addresses, the count and the steps."""
    unknown = OSError(f"numpy's {ufunc.__name__} is built in an unknown way")
    fields, place = _UfuncStruct.from_address(id(ufunc)), ufunc.types.index("d" * ufunc.nin + "->d")
    # The counts lie on both sides of the pointers, which are followed only if the counts are right.
    counts = [ufunc.nin, ufunc.nout, ufunc.nargs, ufunc.ntypes]
    if type(ufunc).__basicsize__ < ctypes.sizeof(_UfuncStruct):
        raise unknown
    if [*fields.counts[:3], fields.ntypes] != counts or not fields.functions:
        raise unknown
    if not fields.functions[place] or (fields.data and fields.data[place]):
        raise unknown
    given, result = np.linspace(0.1, 9, 300), np.zeros(300)
    if ufunc.nin == 1:
        rows, steps, expected = [given, result], [8, 8], ufunc(given)
    else:  # used only to reduce a row
        rows, steps, expected = [result, given, result], [0, 8, 0], ufunc.reduce(given)
    parts = [np.array(part) for part in ([row.ctypes.data for row in rows], [len(given)], steps)]
    loop = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(fields.functions[place])
    loop(*(part.ctypes.data for part in parts), None)
    if not np.all(result[: expected.size] == expected):
        raise unknown
    return native(f"ufunc_{ufunc.__name__}", loop, types.void(*[types.int64] * 4))


def random_routine(name: str, arguments: tuple[Any, ...], expected: Any) -> Any:
    """numpy's C routine, if with these arguments it draws what `expected(generator)` does."""
    in_c, in_numba = {int: ctypes.c_int64, float: ctypes.c_double}, numba.typeof
    wanted, bits = np.array(expected(np.random.default_rng(1))).item(), np.random.PCG64(1)
    routine = getattr(ctypes.CDLL(np.random._generator.__file__), f"random_{name}")
    routine.restype, public = in_c[type(wanted)], bits.ctypes
    pointers = (public.state, public.next_uint64, public.next_uint32, public.next_double)
    fields = (ctypes.c_void_p * 4).from_address(public.bit_generator.value)  # of bitgen_t
    if list(fields) != [ctypes.cast(each, ctypes.c_void_p).value for each in pointers]:
        raise OSError("numpy's generators are built in an unknown way")
    if routine(public.bit_generator, *(in_c[type(each)](each) for each in arguments)) != wanted:
        raise OSError(f"numpy draws {name} in an unknown way")
    signature = in_numba(wanted)(GENERATOR_TYPE, *map(in_numba, arguments))
    return native(f"random_{name}", routine, signature)


@intrinsic
def as_numba_generator(typing: Any, rng: Any) -> Any:
    """The same generator, from the fields of numpy's bitgen_t."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = context.make_helper(builder, signature.return_type)
        bits = context.make_helper(builder, numba.typeof(np.random.PCG64(0)))
        words = builder.bitcast(values[0], bits.state.type.as_pointer())
        names = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")
        for place, name in enumerate(names):
            setattr(bits, name, builder.load(builder.gep(words, [bits.state.type(place)])))
        whole.bit_generator = bits._getvalue()
        return whole._getvalue()

    return numba.typeof(np.random.default_rng(0))(GENERATOR_TYPE), emit


def with_overflow(instruction: str) -> Any:
    """An operation on two int64 that returns its result, and whether it overflowed."""

    @intrinsic
    def operation(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            both = getattr(builder, f"{instruction}_with_overflow")(*values)
            parts = [builder.extract_value(both, index) for index in (0, 1)]
            return context.make_tuple(builder, signature.return_type, parts)

        return types.Tuple((types.int64, types.boolean))(types.int64, types.int64), emit

    return operation


def _is_converted(given: Any, held: Any) -> bool:
    given, held = (types.unliteral(getattr(each, "type", each)) for each in (given, held))
    if {given, held} & {None, types.none, types.unknown, types.undefined}:
        return False
    if isinstance(given, types.BaseTuple) and isinstance(held, types.BaseTuple):
        return len(given) != len(held) or any(map(_is_converted, given, held))
    if isinstance(given, types.Array) and isinstance(held, types.Array):
        return bool((given.dtype, given.ndim) != (held.dtype, held.ndim))
    if isinstance(given, types.List) and isinstance(held, types.List):
        return _is_converted(given.dtype, held.dtype)
    return bool(given != held)


def _flows(step: Any, typed: Any, returned: Any) -> Iterator[tuple[Any, Any]]:
    """The variables that an assignment passes on, each with the type that then holds it."""
    value, held = step.value, typed.get(step.target.name)
    match getattr(value, "op", None):
        case None if isinstance(value, numba_ir.Var):
            yield value, held
        case None if isinstance(value, numba_ir.Const) and type(value.value) in (bool, int, float):
            yield step.target, numba.typeof(value.value)
        case "phi":
            yield from ((each, held) for each in value.incoming_values)
        case "cast":
            yield value.value, returned
        case "build_list":
            yield from ((each, getattr(held, "dtype", types.pyobject)) for each in value.items)
        case "call" if isinstance(method := typed.get(value.func.name), types.BoundFunction):
            if isinstance(method.this, types.List):
                yield from ((each, method.this.dtype) for each in value.args)


def _refuse_conversions(state: Any, typed: Any, returned: Any) -> None:
    blocks = state.func_ir.blocks.values()
    steps = [step for block in blocks for step in block.find_insts(numba_ir.Assign)]
    places = {step.target.name: step.loc for step in steps}
    results = (typed.get(s.value.value.name) for s in steps if getattr(s.value, "op", 0) == "cast")
    returned = returned or next((each for each in results if each != types.none), None)
    for step in steps:
        for variable, held in _flows(step, typed, returned):
            if isinstance(variable, numba_ir.Var) and _is_converted(typed.get(variable.name), held):
                refuse(_TWO_TYPES, places.get(variable.name, step.loc))


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _StrictInference(typed_passes.NopythonTypeInference):
    """Where an int meets a float in one variable, list or result, numba makes both floats."""

    _name = "aoi_strict_inference"

    def run_pass(self, state: Any) -> bool:
        try:
            super().run_pass(state)
        except numba.TypingError:  # two types may be the cause, which numba blames on a later line
            given = state.typingctx, state.targetctx, state.func_ir, state.args, None
            known = typed_passes.type_inference_stage(*given, raise_errors=False)
            _refuse_conversions(state, known.typemap, None)
            raise
        _refuse_conversions(state, state.typemap, state.return_type)
        return True


class _SkipMachineCode(codegen.JITCodeLibrary):
    """Makes no machine code, which is slow. The code is only linked into a policy's entry."""

    _final_module: Any

    def _finalize_final_module(self) -> None:
        whole = self._final_module
        # numba writes to each function's environment variable, so those must exist.
        variables = (each for each in whole.global_variables if each.linkage.name == "common")
        self._final_module = llvmlite.binding.parse_assembly("\n".join(map(str, variables)))
        super()._finalize_final_module()
        self._final_module = whole


class _InlinedCompiler(compiler.Compiler):
    """For a function that only compiled code calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _SkipMachineCode(self.state.targetctx.codegen(), function.__name__)
        return super().compile_extra(function)


class _StrictCompiler(_InlinedCompiler):
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        place = [each for each, _ in manager.passes].index(typed_passes.NopythonTypeInference)
        manager.passes[place] = _StrictInference, "infer types, and convert none"
        manager.finalize()
        return [manager]


OPTIONS = {
    "error_model": "numpy",
    "forceinline": True,
    "boundscheck": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _InlinedCompiler,
}
function = numba.njit(**OPTIONS)


def _without_handlers(code: CodeType) -> CodeType:
    """From Python 3.12, a comprehension has an exception handler that only tidies up.

    numba may take it for a `try` that never ends, and would then ignore every failed check.
    """
    constants = (_without_handlers(c) if isinstance(c, CodeType) else c for c in code.co_consts)
    return code.replace(co_exceptiontable=b"", co_consts=tuple(constants))


def policy_function(plain: Any) -> Any:
    plain.__code__ = _without_handlers(plain.__code__)  # a translated policy has no `try`
    return numba.njit(**OPTIONS | {"pipeline_class": _StrictCompiler})(plain)


def _type_of(kind: FieldType) -> Any:
    if kind.element == GENERATOR:
        return GENERATOR_TYPE
    if kind.element == "none":
        return types.none
    scalar = types.boolean if kind.element == "bool" else getattr(types, kind.element)
    return types.Array(scalar, kind.dimensions, "C") if kind.dimensions else scalar


def _array_at(
    context: Any, builder: Any, array_type: Any, owner: Any, data: Any, *sizes: Any
) -> Any:
    array = context.make_array(array_type)(context, builder)
    item_size = _WORD(context.get_abi_sizeof(context.get_data_type(array_type.dtype)))
    context.populate_array(
        array,
        data=builder.inttoptr(data, array.data.type),
        shape=list(sizes[: array_type.ndim]),
        strides=list(sizes[array_type.ndim :]),
        itemsize=item_size,
        meminfo=owner and builder.inttoptr(owner, array.meminfo.type),
    )
    return array._getvalue()


class _Field:
    def __init__(self, offset: int, kind: FieldType, assigned: bool) -> None:
        self.offset, self.kind, self.assigned, self.type = offset, kind, assigned, _type_of(kind)

    def _cells(self, builder: Any, state: Any) -> Any:
        return [builder.gep(state, [_WORD(self.offset + i)]) for i in range(self.kind.words)]

    def load(self, context: Any, builder: Any, state: Any) -> Any:
        words = list(map(builder.load, self._cells(builder, state)))
        for word in () if self.assigned else words:  # so that a loop reads it once
            word.set_metadata("invariant.load", builder.module.add_metadata([]))
        if self.kind.dimensions:
            owner = words[0] if self.assigned else None
            return _array_at(context, builder, self.type, owner, *words[1:])
        if self.type == types.none:
            return context.get_dummy_value()
        convert = {types.boolean: builder.trunc, GENERATOR_TYPE: builder.inttoptr}
        return convert.get(self.type, builder.bitcast)(words[0], context.get_value_type(self.type))

    def store(self, context: Any, builder: Any, state: Any, value: Any) -> None:
        if self.type == types.none:
            return
        if self.kind.dimensions:
            array = context.make_array(self.type)(context, builder, value)
            words = [builder.ptrtoint(each, _WORD) for each in (array.meminfo, array.data)]
            for sizes in (array.shape, array.strides):
                words += cgutils.unpack_tuple(builder, sizes)
        else:
            words = [value]
        for word, cell in zip(words, self._cells(builder, state), strict=True):
            widen = builder.zext if word.type == cgutils.bool_t else builder.bitcast
            builder.store(widen(word, _WORD), cell)


def field(name: str, offset: int, kind: FieldType, assigned: bool) -> Any:
    """Functions that get, set and release one attribute in a source's state.

    An array that no method replaces needs no reference counting, which halves a policy's time.
    """
    place, owned = _Field(offset, kind, assigned), assigned and kind.dimensions

    @intrinsic
    def get(typing: Any, state: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = place.load(context, builder, values[0])
            if owned:
                context.nrt.incref(builder, place.type, value)
            return value

        return place.type(STATE_TYPE), emit

    @intrinsic
    def put(typing: Any, state: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            if owned:
                context.nrt.incref(builder, place.type, values[1])
                context.nrt.decref(builder, place.type, place.load(context, builder, values[0]))
            place.store(context, builder, *values)

        if types.unliteral(value) != place.type or kind.element == GENERATOR:
            advice = "give it one type from setup() on, such as 0.0, False, -1 or array.copy()"
            refuse(f"self.{name} starts as {kind}, and is given another type; {advice}")
        return types.void(STATE_TYPE, place.type), emit

    @intrinsic
    def release(typing: Any, state: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            context.nrt.decref(builder, place.type, place.load(context, builder, values[0]))

        return types.void(STATE_TYPE), emit

    return get, put, release


@intrinsic
def scratch_words(typing: Any) -> Any:
    """A few words on the caller's stack."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cells = builder.ptrtoint(cgutils.alloca_once(builder, _WORD, _SCRATCH_WORDS), _WORD)
        row = signature.return_type
        return _array_at(context, builder, row, None, cells, _WORD(_SCRATCH_WORDS), _WORD(8))

    return numba.int64[::1](), emit


ENTRY_SIGNATURE = types.int64(STATE_TYPE, *[types.int64] * 5)


@intrinsic
def _call_entry(
    typing: Any, state: Any, task: Any, slot: Any, value: Any, acquired: Any, success: Any
) -> Any:
    """Calls the policy whose state is at this address. Its first word is its code's address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = builder.inttoptr(values[0], _WORD.as_pointer())
        kind = ir.FunctionType(_WORD, [row.type, *[_WORD] * 5])
        return builder.call(
            builder.inttoptr(builder.load(row), kind.as_pointer()), [row, *values[1:]]
        )

    return types.int64(*[types.int64] * 6), emit


@functools.cache
def register_kernels(call_policy: Any) -> None:
    """Lets compiled code call each kernel. In it, `call_policy` stands for `_call_entry`."""
    # Without reference counting, which kernels do not need, they run about twice as fast.
    options = {"_nrt": False, "error_model": "numpy", "forceinline": True}
    for kernel in KERNELS:
        register_jitable(**options)(kernel)

    def code(source: Any, task: Any, t: Any, value: Any, acquired: Any, success: Any) -> Any:
        return _call_entry(source, task, t, value, acquired, success)

    overload(call_policy, jit_options=options, strict=False)(lambda *types: code)
