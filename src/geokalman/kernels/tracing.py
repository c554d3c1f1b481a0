"""One source, three number types.

A `@formula` is plain loops over small two-dimensional arrays. Called with heap arrays, it is compiled by
Numba like any function, and takes any size. Called with sized matrices, it is run once by Python, at compile
time, on arrays of symbols; the arithmetic it did becomes straight-line code on registers, for one series or
for one in each SIMD lane. A formula may therefore branch on shapes, but never on data.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from geokalman.kernels.compiling import Function, compile_subroutine
from geokalman.kernels.layout import Layout, LayoutType
from geokalman.kernels.symbols import Decision, Lanes, Symbol, emit_graph

Matrix: TypeAlias = Any
"""A heap array, a sized matrix or, during tracing, an array of symbols. A vector is one column."""


class Sized(types.Type):  # type: ignore[misc]
    """The Numba type of a matrix that lives in registers. It is a value, and cannot be changed."""

    def __init__(self, shape: tuple[int, ...], width: int, pattern: str) -> None:
        self.shape, self.width, self.pattern = shape, width, pattern
        super().__init__(name=f"Sized{shape}x{width}_{pattern}")


@register_model(Sized)
class _SizedModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Sized) -> None:
        super().__init__(manager, kind, ir.ArrayType(Lanes(None, kind.width).double, kind.pattern.count("x")))


class _Traced(np.ndarray[Any, Any]):
    """An array of symbols. Copies and views do not inherit the pattern."""

    pattern = ""


def zeros(rows: int, columns: int) -> Matrix:
    return np.full((rows, columns), 0.0, dtype=object)


def patterned(rows: int, columns: int, pattern: str) -> Matrix:
    """A matrix whose literal entries stay literal, whatever is assigned to them."""
    matrix = zeros(rows, columns).view(_Traced)
    matrix.pattern = pattern
    return matrix


def same_kind(like: Matrix) -> Matrix:
    """A matrix to be filled, with the shape and the pattern of another."""
    return patterned(like.shape[0], like.shape[1], getattr(like, "pattern", ""))


def model_matrices(layout: Layout, n: int, m: int) -> tuple[Matrix, Matrix]:
    """Blank T and A. A sized layout overrules the sizes that are known only at run time."""
    n, m = layout.states, layout.channels
    return patterned(n, n, layout.transition), patterned(m, n, layout.design)


effects: list[Symbol] = []
"""The stores of the formula that is being traced. Numba's compiler lock guards the list."""


class _Trace(NamedTuple):
    arguments: tuple[Any, ...]
    result: Any
    result_type: Any
    effects: list[Symbol]


def _leaves(kinds: Any) -> Iterator[Any]:
    for kind in kinds:
        yield from _leaves(kind) if isinstance(kind, types.BaseTuple) else [kind]


def _width(kinds: tuple[Any, ...]) -> int:
    """The lanes of a call, or 0 if it is unsized."""
    for kind in _leaves(kinds):
        if isinstance(kind, Sized):
            return kind.width
        if isinstance(kind, LayoutType) and kind.layout.states:
            return kind.layout.width
    return 0


def _argument() -> Symbol:
    return Symbol(lambda lanes: None)


def _stand_in(kind: Any) -> Any:
    if isinstance(kind, LayoutType):
        return kind.layout
    if isinstance(kind, Sized):
        matrix = patterned(kind.shape[0], kind.shape[1], kind.pattern)
        matrix.flat = [_argument() if entry == "x" else float(entry) for entry in kind.pattern]
        return matrix
    if isinstance(kind, types.BaseNamedTuple):
        return kind.instance_class(*map(_stand_in, kind))
    if isinstance(kind, types.BaseTuple):
        return tuple(map(_stand_in, kind))
    return _argument()


def _bind(lanes: Lanes, kind: Any, stand_in: Any, value: Any, known: dict[int, Any]) -> None:
    if isinstance(kind, Sized):
        for index, entry in enumerate(entry for entry in stand_in.flat if isinstance(entry, Symbol)):
            known[entry.serial] = lanes.builder.extract_value(value, index)
    elif isinstance(kind, types.BaseTuple):
        for index, member in enumerate(kind):
            _bind(lanes, member, stand_in[index], lanes.builder.extract_value(value, index), known)
    elif isinstance(stand_in, Symbol):
        known[stand_in.serial] = (
            value if isinstance(kind, types.Integer) else lanes.pack([value] * lanes.width)
        )


def _type_of(result: Any, width: int) -> Any:
    if result is None:
        return types.none
    if isinstance(result, Decision):
        return types.boolean
    if isinstance(result, tuple):
        return types.BaseTuple.from_types([_type_of(member, width) for member in result], type(result))
    return Sized(result.shape, width, getattr(result, "pattern", "") or "x" * result.size)


def _value_of(context: Any, lanes: Lanes, kind: Any, result: Any, known: dict[int, Any]) -> Any:
    if result is None:
        return context.get_dummy_value()
    if isinstance(result, Decision):
        return emit_graph(lanes, [result], known)[0]
    if isinstance(result, tuple):
        members = [_value_of(context, lanes, *pair, known) for pair in zip(kind, result, strict=True)]
        return context.make_tuple(lanes.builder, kind, members)
    entries = [entry for entry, code in zip(result.flat, kind.pattern, strict=True) if code == "x"]
    matrix = ir.Constant(context.get_value_type(kind), ir.Undefined)
    for index, value in enumerate(emit_graph(lanes, entries, known)):
        matrix = lanes.builder.insert_value(matrix, value, index)
    return matrix


@cache
def _trace(function: Callable[..., Any], kinds: tuple[Any, ...]) -> _Trace:
    arguments = tuple(map(_stand_in, kinds))
    effects.clear()
    result = function(*arguments)
    return _Trace(arguments, result, _type_of(result, _width(kinds)), effects.copy())


def _register(name: Callable[..., Any], choose: Callable[[tuple[Any, ...]], Callable[..., Any]]) -> None:
    """Teach Numba to call `name`, as the function that `choose` picks for the argument types."""

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = name

        def generic(self, kinds: tuple[Any, ...], keywords: Any) -> Any:
            kinds = tuple(map(types.unliteral, kinds))
            if _width(kinds):
                return _trace(choose(kinds), kinds).result_type(*kinds)
            return compile_subroutine(choose(kinds), kinds).signature.return_type(*kinds)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = tuple(signature.args)
        if not _width(kinds):
            compiled = compile_subroutine(choose(kinds), kinds)
            context.add_linking_libs([compiled.library])
            return context.call_internal(builder, compiled.fndesc, signature, values)
        trace, lanes = _trace(choose(kinds), kinds), Lanes(builder, _width(kinds))
        known: dict[int, Any] = {}
        for kind, stand_in, value in zip(kinds, trace.arguments, values, strict=True):
            _bind(lanes, kind, stand_in, value, known)
        emit_graph(lanes, trace.effects, known)
        return _value_of(context, lanes, trace.result_type, trace.result, known)

    infer_global(name, types.Function(Template))
    lower_builtin(name, *[types.Any] * len(inspect.signature(choose(())).parameters))(lower)


def formula(function: Function) -> Function:
    """Make a function callable from kernels, and from other formulas, on sized and unsized matrices."""
    _register(function, lambda kinds: function)
    return function


def by_form(joseph: Function, others: Mapping[str, Function]) -> Function:
    """A formula whose first argument, the layout, picks one of several rules at compile time."""

    def rule(layout: Layout, *arguments: Any) -> Any:
        return others.get(layout.form, joseph)(layout, *arguments)

    _register(rule, lambda kinds: others.get(kinds[0].layout.form, joseph) if kinds else joseph)
    return cast(Function, rule)


def subroutine(function: Function) -> Function:
    """A formula that only unsized kernels call, and that may therefore branch on data."""
    return formula(function)


def unsized_version(traced: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a function that runs during tracing a different body in unsized kernels."""

    def register(unsized: Function) -> Function:
        _register(traced, lambda kinds: unsized)
        return unsized

    return register


@unsized_version(zeros)
def _heap_zeros(rows: int, columns: int) -> Matrix:
    return np.zeros((rows, columns))


@unsized_version(same_kind)
def _heap_same_kind(like: Matrix) -> Matrix:
    return zeros(like.shape[0], like.shape[1])


@unsized_version(model_matrices)
def _heap_model_matrices(layout: Layout, n: int, m: int) -> tuple[Matrix, Matrix]:
    return zeros(n, n), zeros(m, n)
