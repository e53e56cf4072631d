"""A number type for the kernels that holds one value for each of LANES responses: a pack.

Each response's place in a pack is a lane. Arithmetic on packs compiles to SIMD instructions, and a
pack stays in registers. So code that reads as if for one response works on LANES at once. A plain
number counts as the same value in each lane. A comparison gives a pack of 0s and 1s, to multiply by
or to give to `where` or `some`.

This file is the only one that speaks to the compiler. The others use its public functions, the
operators, `abs`, `min`, `max`, `np.sqrt`, `np.rint` and `np.log`. Start a sum from `pack(0.0)` or
`zero()`, not from a plain 0, so that it has one type throughout.

The body of an `@intrinsic` runs at compile time. It receives the types of its arguments, and
returns a signature and a function that emits LLVM code. Its docstring says what a kernel gets by
calling it.

Its first argument, numba's typing context, is not passed by the kernel. A signature is written
`result(arguments)`, so `mask(mask, mask, mask)` takes three packs of one type and returns a fourth.
An LLVM type called with None gives zeros of that type.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

LANES = 16
Pack: TypeAlias = Any
Packs: TypeAlias = Any  # an array of them


class PackType(types.Type):
    """The numba type of a pack whose lanes have the floating-point type `number`."""

    def __init__(self, number: Any) -> None:
        self.number = number
        super().__init__(f"pack({number})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        """Return a safe conversion for a plain number, and None for any other type."""
        return Conversion.safe if isinstance(other, types.Number) else None


@register_model(PackType)
class _Vector(models.PrimitiveModel):
    """The storage of a pack: an LLVM vector of LANES numbers."""

    def __init__(self, manager: Any, kind: PackType) -> None:
        number = manager.lookup(kind.number).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, LANES))


@lower_cast(types.Number, PackType)
def _broadcast(context: Any, builder: Any, source: Any, kind: PackType, value: Any) -> Any:
    """Emit the cast of a plain number to a pack that has it in every lane."""
    empty = context.get_value_type(kind)(None)
    start = ir.IntType(32)(0)
    first = builder.insert_element(empty, context.cast(builder, value, source, kind.number), start)
    # The value is in lane 0, and a shuffle whose indices are all 0 copies it to every lane.
    return builder.shuffle_vector(first, empty, ir.VectorType(start.type, LANES)(None))


@intrinsic
def pack(_: Any, value: Any) -> Any:
    """Return a pack with the same float in every lane."""
    kind = PackType(value)
    # The signature asks for a pack, so numba casts the float with `_broadcast`.
    return kind(kind), lambda context, builder, signature, values: values[0]


@intrinsic
def zero(_: Any) -> Any:
    """Return a pack of zeros, in single precision."""
    kind = PackType(types.float32)
    return kind(), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic
def double(_: Any, single: Any) -> Any:
    """Return a single-precision pack converted to double precision."""
    kind = PackType(types.float64)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.fpext(values[0], context.get_value_type(kind))

    return kind(single), build


@intrinsic
def single(_: Any, value: Any) -> Any:
    """Return a pack of doubles, or of signed integers, converted to single precision."""
    kind = PackType(types.float32)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convert = builder.sitofp if isinstance(value.number, types.Integer) else builder.fptrunc
        return convert(values[0], context.get_value_type(kind))

    return kind(value), build


@intrinsic
def whole_zero(_: Any) -> Any:
    """Return a pack of zeros, as 32-bit integers. It serves only `add_pairs` and `single`."""
    kind = PackType(types.int32)
    return kind(), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic
def add_pairs(_: Any, sums: Any, pairs: Any, factors: Any) -> Any:
    """Return `sums`, plus in each lane the inner product of two pairs of signed integers.

    A lane of `pairs` is a 16-bit integer that holds two bytes. A lane of `factors` is a 32-bit
    integer that holds two 16-bit ones. Many processors do this in one instruction.
    """

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        wide = ir.VectorType(ir.IntType(32), 2 * LANES)
        left, right = (
            builder.sext(builder.bitcast(value, ir.VectorType(ir.IntType(bits), 2 * LANES)), wide)
            for value, bits in ((values[1], 8), (values[2], 16))
        )
        products = builder.mul(left, right)
        even, odd = (
            builder.shuffle_vector(products, products, values[0].type(list(places)))
            for places in (range(0, 2 * LANES, 2), range(1, 2 * LANES, 2))
        )
        return builder.add(values[0], builder.add(even, odd))

    return sums(sums, pairs, sums), build


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of a pack's lanes."""
    return value.number(value), _build_reduction(ir.IRBuilder.fadd)


@intrinsic
def least(_: Any, value: Any) -> Any:
    """Return the smallest of a pack's lanes."""
    return value.number(value), _build_reduction(_build_choice("<"))


@intrinsic
def power_of_two(_: Any, whole: Any) -> Any:
    """Return 2 ** `whole` in single precision, for a pack of whole numbers from -126 to 127.

    It writes the exponent's bits, which have a bias of 127 and lie above 23 bits of fraction.
    """

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(32), LANES)
        exponent = builder.add(builder.fptosi(values[0], integers), integers([127] * LANES))
        return builder.bitcast(builder.shl(exponent, integers([23] * LANES)), values[0].type)

    return whole(whole), build


@intrinsic
def packs(_: Any, array: Any) -> Any:
    """Return a view of a contiguous array, with its last axis of length LANES as a pack."""
    return _view_as_packs(array, is_whole_axis=True)


@intrinsic
def in_parts(_: Any, array: Any) -> Any:
    """Return a view of a contiguous array, with each LANES entries of its last axis as a pack."""
    return _view_as_packs(array, is_whole_axis=False)


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Return `yes` in the lanes where `mask` is not 0, and `no` in the others."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.select(_is_set(builder, values[0]), values[1], values[2])

    return mask(mask, mask, mask), build


@intrinsic
def some(_: Any, mask: Any) -> Any:
    """Return whether any lane is not 0."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = builder.bitcast(_is_set(builder, values[0]), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), build


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """Return an unsigned integer whose bit i is set if lane i is not 0."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        lanes = builder.bitcast(_is_set(builder, values[0]), ir.IntType(LANES))
        return builder.zext(lanes, ir.IntType(64))

    return types.uint64(mask), build


@intrinsic
def lowest_bit(_: Any, whole: Any) -> Any:
    """Return the position of the lowest bit that is set in an integer."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.false_bit)

    return types.int64(types.uint64), build


def _view_as_packs(array: Any, is_whole_axis: bool) -> Any:
    """Return the signature and the builder of `packs`, or else of `in_parts`."""
    if array.layout != "C":
        return None  # numba reports this as a typing error
    view = types.Array(PackType(array.dtype), array.ndim - is_whole_axis, "C", aligned=False)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        old = context.make_array(array)(context, builder, values[0])
        new = context.make_array(view)(context, builder)
        lanes = old.itemsize.type(LANES)
        itemsize = builder.mul(old.itemsize, lanes)
        *shape, last = cgutils.unpack_tuple(builder, old.shape)
        strides = cgutils.unpack_tuple(builder, old.strides)[:-1]
        context.populate_array(
            new,
            data=builder.bitcast(old.data, new.data.type),
            shape=shape if is_whole_axis else [*shape, builder.udiv(last, lanes)],
            strides=strides if is_whole_axis else [*strides, itemsize],
            itemsize=itemsize,
            meminfo=old.meminfo,
        )
        if context.enable_nrt:  # the view shares the array's memory, so it is a reference to that
            context.nrt.incref(builder, view, new._getvalue())
        return new._getvalue()

    return view(array), build


def _is_set(builder: Any, mask: Any) -> Any:
    """Emit a vector of booleans that is true in the lanes where `mask` is not 0."""
    return builder.fcmp_ordered("!=", mask, mask.type(None))


def _define(function: Any, count: int, build: Callable[..., Any]) -> None:
    """Teach the compiler a function of `count` arguments, one or two, of which any is a pack.

    `build` emits its code, after plain numbers have been cast to packs. Packs of different
    precisions cannot be mixed.
    """

    def result(*kinds: Any) -> Any:
        are_numeric = all(isinstance(kind, PackType | types.Number) for kind in kinds)
        pack_types = {kind for kind in kinds if isinstance(kind, PackType)}
        return pack_types.pop() if are_numeric and len(pack_types) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(context.cast(builder, *p, signature.return_type) for p in pairs))

    # numba reads the typer's own signature, so it needs a fixed number of arguments.
    typer = (lambda a: result(a)) if count == 1 else (lambda a, b: result(a, b))
    type_callable(function)(lambda _: typer)
    lower_builtin(function, *[PackType] * count)(lower)
    if count == 2:
        lower_builtin(function, PackType, types.Number)(lower)
        lower_builtin(function, types.Number, PackType)(lower)


def _build_comparison(sign: str) -> Callable[..., Any]:
    """Return a builder of the comparison `sign`, which gives 1 where it holds and 0 elsewhere."""
    return lambda builder, a, b: builder.select(
        builder.fcmp_ordered(sign, a, b), a.type([1.0] * LANES), a.type(None)
    )


def _build_choice(sign: str) -> Callable[..., Any]:
    """Return a builder that takes a in the lanes where `a sign b` holds, and b in the others."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b)


def _build_reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    """Return a builder that combines the two halves of a pack, until one lane is left."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        lanes = values[0]
        while lanes.type.count > 1:
            half = lanes.type.count // 2
            indices = ir.VectorType(ir.IntType(32), half)
            halves = (indices(list(range(start, start + half))) for start in (0, half))
            lanes = combine(builder, *(builder.shuffle_vector(lanes, lanes, h) for h in halves))
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return build


def _build_llvm_call(name: str) -> Callable[..., Any]:
    """Return a builder that applies the LLVM function `name` to each lane."""

    def build(builder: Any, a: Any) -> Any:
        full_name = f"llvm.{name}.v{LANES}{a.type.element.intrinsic_name}"
        kind = ir.FunctionType(a.type, [a.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [a])

    return build


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, getattr(ir.IRBuilder, _instruction))
    _define(getattr(operator, f"i{_name}"), 2, getattr(ir.IRBuilder, _instruction))
for _name, _sign in {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), 2, _build_comparison(_sign))
_define(min, 2, _build_choice("<"))
_define(max, 2, _build_choice(">"))
_define(operator.neg, 1, ir.IRBuilder.fneg)
_define(abs, 1, _build_llvm_call("fabs"))
_define(np.sqrt, 1, _build_llvm_call("sqrt"))
_define(np.rint, 1, _build_llvm_call("rint"))
_define(np.log, 1, _build_llvm_call("log"))
