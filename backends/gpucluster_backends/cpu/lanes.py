"""Passes over a list of edges, many at a time, in LLVM's own terms.

Numba would widen every product to 64 bits, and cannot vectorise a gather or a compacting store.
Those two are single instructions with AVX-512, shuffles with AVX2, and branch-free scalar code elsewhere.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import int64, uint32
from numba.core import cgutils
from numba.extending import intrinsic

from gpucluster_backends.protocol import SPIN_BITS

LANES = 16
"""A pass covers the whole blocks of this many edges, in one step each or two."""

_WORD, _INDEX = ir.IntType(32), ir.IntType(64)
_PACKINGS = [
    int.from_bytes(bytes(lane for lane in range(8) if kept >> lane & 1), "little") for kept in range(256)
]
"""For each set of eight lanes, their numbers as bytes: the shuffle that moves them to the front."""


def _constant(like: Any, value: int) -> Any:
    return ir.Constant(
        like.type, [value] * like.type.count if isinstance(like.type, ir.VectorType) else value
    )


def _random_bits(builder: Any, counter: Any, low: Any, high: Any) -> Any:
    def folded(x: Any, shift: int) -> Any:
        return builder.xor(x, builder.lshr(x, _constant(x, shift)))

    x = builder.mul(folded(builder.add(counter, low), 16), _constant(low, 0x7FEB352D))
    x = builder.mul(builder.xor(folded(x, 15), high), _constant(low, 0x846CA68B))
    x = builder.mul(folded(x, 16), _constant(low, 0x9E3779B1))
    return builder.lshr(folded(x, 15), _constant(low, 1))


class _Pass:
    """Emits a loop over the whole blocks of a tuple of uint32 arrays, which keeps some pairs."""

    def __init__(self, context: Any, builder: Any, kinds: Any, arrays: Any) -> None:
        features = context.codegen().magic_tuple()[2]
        self._builder, self._avx512, self._avx2 = builder, "+avx512f" in features, "+avx2" in features
        self.width = LANES if self._avx512 else LANES // 2
        self.words = ir.VectorType(_WORD, self.width)
        parts = zip(kinds, cgutils.unpack_tuple(builder, arrays), strict=True)
        opened = [context.make_array(kind)(context, builder, part) for kind, part in parts]
        self.data, self._length = [array.data for array in opened], opened[0].nitems

    def _call(self, name: str, *arguments: Any) -> Any:
        module = self._builder.module
        kind = ir.FunctionType(self.words, [argument.type for argument in arguments])
        return self._builder.call(module.globals.get(name) or ir.Function(module, kind, name), arguments)

    def _block(self, data: Any, at: Any) -> Any:
        return self._builder.bitcast(self._builder.gep(data, [at]), self.words.as_pointer())

    def _bits(self, flags: Any) -> Any:
        return self._builder.zext(self._builder.bitcast(flags, ir.IntType(self.width)), _INDEX)

    def _shuffled(self, words: Any, lanes: Any) -> Any:
        return self._call(
            f"llvm.x86.{'avx512.permvar.si.512' if self._avx512 else 'avx2.permd'}", words, lanes
        )

    def _word(self, data: Any, at: Any, lane: int) -> Any:
        # Atomic, or LLVM would pick the word out of a vector, which takes longer than loading it.
        address = self._builder.gep(data, [self._builder.add(at, _INDEX(lane))])
        return self._builder.load_atomic(address, "monotonic", 4)

    def load(self, data: Any, at: Any) -> Any:
        return self._builder.load(self._block(data, at), align=4)

    def store(self, words: Any, data: Any, at: Any) -> None:
        self._builder.store(words, self._block(data, at), align=4)

    def splat(self, word: Any) -> Any:
        single = self._builder.insert_element(ir.Constant(self.words, None), word, _WORD(0))
        return self._builder.shuffle_vector(single, single, ir.Constant(self.words, None))

    def gather(self, table: Any, indices: Any, at: Any) -> Any:
        """Return `table[indices[at : at + width]]`."""
        builder, words = self._builder, ir.Constant(self.words, None)
        if self._avx512:
            base = builder.bitcast(table, cgutils.voidptr_t)
            every = ir.VectorType(ir.IntType(1), LANES)([1] * LANES)
            return self._call(
                "llvm.x86.avx512.mask.gather.dpi.512", words, base, self.load(indices, at), every, _WORD(4)
            )
        for lane in range(self.width):  # AVX2's own gather is slower than this on many processors
            index = builder.zext(self._word(indices, at, lane), _INDEX)
            words = builder.insert_element(words, builder.load(builder.gep(table, [index])), _WORD(lane))
        return words

    def gather_rising(self, table: Any, indices: Any, at: Any) -> Any:
        """Gather at indices that usually rise slowly: one load and a shuffle then do."""
        if not self._avx2:
            return self.gather(table, indices, at)
        builder, words = self._builder, cgutils.alloca_once(self._builder, self.words)
        # The window ends at the last index, so it cannot pass the table's end.
        start = builder.sub(self._word(indices, at, self.width - 1), _WORD(self.width - 1))
        offsets = builder.sub(self.load(indices, at), self.splat(start))
        outside = self._bits(builder.icmp_unsigned(">=", offsets, _constant(offsets, self.width)))
        fits = builder.and_(
            builder.icmp_signed(">=", start, _WORD(0)), builder.icmp_unsigned("==", outside, _INDEX(0))
        )
        with builder.if_else(fits) as (near, far):
            with near:
                builder.store(self._shuffled(self.load(table, builder.zext(start, _INDEX)), offsets), words)
            with far:
                builder.store(self.gather(table, indices, at), words)
        return builder.load(words)

    def _packed(self, words: Any, kept: Any) -> Any:
        if self._avx512:
            return self._call("llvm.x86.avx512.mask.compress.v16i32", words, words, kept)
        builder = self._builder
        table = builder.module.globals.get("packings") or cgutils.global_constant(
            builder, "packings", ir.ArrayType(_INDEX, 256)(_PACKINGS)
        )
        lanes = builder.load(builder.gep(table, [_INDEX(0), self._bits(kept)]))
        return self._shuffled(
            words, builder.zext(builder.bitcast(lanes, ir.VectorType(ir.IntType(8), 8)), self.words)
        )

    def _append(self, pair: list[Any], kept: Any, lists: list[Any], count: Any) -> Any:
        builder = self._builder
        if self._avx2:
            for words, data in zip(pair, lists, strict=True):
                self.store(self._packed(words, kept), data, count)
            return builder.add(count, builder.ctpop(self._bits(kept)))
        for lane in map(_WORD, range(self.width)):  # write every pair, and move on only past a kept one
            for words, data in zip(pair, lists, strict=True):
                builder.store(builder.extract_element(words, lane), builder.gep(data, [count]))
            count = builder.add(count, builder.zext(builder.extract_element(kept, lane), _INDEX))
        return count

    def keeping(self, lists: list[Any], body: Callable[[Any], tuple[list[Any], Any]]) -> Any:
        """Append to two `lists` what `body(first edge)` returns as (pair, kept); return their length."""
        builder = self._builder
        count = cgutils.alloca_once_value(builder, _INDEX(0))
        whole = builder.and_(self._length, _INDEX(-LANES))
        with cgutils.for_range_slice(builder, _INDEX(0), whole, _INDEX(self.width)) as (edge, _):
            pair, kept = body(edge)
            builder.store(self._append(pair, kept, lists, builder.load(count)), count)
        return builder.load(count)


@intrinsic
def draw(typing: Any, counter: Any, low: Any, high: Any) -> Any:
    """Return 31 random bits for a counter and the two halves of a stream."""
    return uint32(uint32, uint32, uint32), lambda context, builder, _, values: _random_bits(builder, *values)


@intrinsic
def draw_bonds(typing: Any, arrays: Any, low: Any, high: Any, compared: Any) -> Any:
    """Measure the edges of all whole blocks, list those that become bonds, and return their number.

    `arrays` is (first, second, thresholds, states, together, bond firsts, bond seconds). An edge
    counts as together if its ends' states agree on the `compared` bits, unless those are 0.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        edges = _Pass(context, builder, signature.args[0], values[0])
        first, second, thresholds, states, together, *bonds = edges.data
        low, high, compared = map(edges.splat, values[1:])

        def body(edge: Any) -> tuple[list[Any], Any]:
            ends = [edges.load(first, edge), edges.load(second, edge)]
            difference = builder.xor(
                edges.gather(states, first, edge), edges.gather_rising(states, second, edge)
            )

            def agree_on(bits: Any) -> Any:
                return builder.icmp_unsigned("==", builder.and_(difference, bits), _constant(bits, 0))

            with builder.if_then(builder.icmp_unsigned("!=", values[3], _WORD(0))):
                edges.store(
                    builder.add(edges.load(together, edge), builder.zext(agree_on(compared), edges.words)),
                    together,
                    edge,
                )
            counters = builder.add(
                edges.splat(builder.trunc(edge, _WORD)), edges.words(list(range(edges.width)))
            )
            drawn = builder.icmp_unsigned(
                "<", _random_bits(builder, counters, low, high), edges.load(thresholds, edge)
            )
            return ends, builder.and_(drawn, agree_on(_constant(low, (1 << SPIN_BITS) - 1)))

        return edges.keeping(bonds, body)

    return int64(arrays, uint32, uint32, uint32), generate


@intrinsic
def contract(typing: Any, arrays: Any) -> Any:
    """Rewrite the whole blocks of (first, second, roots) as the differing pairs of roots, smaller first."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        edges = _Pass(context, builder, signature.args[0], values[0])
        *lists, roots = edges.data

        def body(edge: Any) -> tuple[list[Any], Any]:
            a, b = edges.gather(roots, lists[0], edge), edges.gather_rising(roots, lists[1], edge)
            ordered = builder.icmp_unsigned("<", a, b)
            return [builder.select(ordered, a, b), builder.select(ordered, b, a)], builder.icmp_unsigned(
                "!=", a, b
            )

        return edges.keeping(lists, body)

    return int64(arrays), generate
