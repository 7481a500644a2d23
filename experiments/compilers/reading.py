"""The cost of one generation, read from the text of a compiled program."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

OBJECTIVE = "objective_scope"  # The `jax.named_scope` by which the generation's loop is found.
_FREE = {"parameter", "get-tuple-element", "tuple", "constant", "bitcast", "opt-barrier"}
_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z\-]*)\((.*?)\)(?:, |$)(.*)")
_CYCLES = re.compile(r'"(?:estimated|end_to_end)_cycles":"?([\d.e+]+)')
# A kernel that works by tiles has an estimate of its own. The usual one supposes that each entry
# repeats every sum that it reads, and can be a million times as high.
_TILED_CYCLES = re.compile(r'"end_to_end_cycles":([\d.e+]+)[^{}]*"name":"indexing-cost-model"')


class Kernel(NamedTuple):
    name: str
    shape: str
    origin: str  # The operation of JAX that it came from.
    trips: float
    bytes: int  # Of its operands and results, without padding.
    cycles: float | None  # None where the compiler gives no estimate, as for a library's call.


class Generation(NamedTuple):
    kernels: list[Kernel]
    waits: float  # The tests of loops and branches whose outcome depends on data.

    @property
    def launches(self) -> float:
        return sum(kernel.trips for kernel in self.kernels)

    @property
    def unseen(self) -> float:
        return sum(kernel.trips for kernel in self.kernels if kernel.cycles is None)

    @property
    def bytes(self) -> float:
        return sum(kernel.trips * kernel.bytes for kernel in self.kernels)

    @property
    def cycles(self) -> float:
        return sum(kernel.trips * (kernel.cycles or 0) for kernel in self.kernels)


class _Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: str
    rest: str

    def called(self, role: str = "body|condition|calls|to_apply|branch_computations") -> list[str]:
        lists = re.findall(rf"\b(?:{role})=(\{{.*?\}}|%[\w.\-]+)", self.rest)
        return re.findall(r"%([\w.\-]+)", " ".join(lists))


def generation_of(text: str, open_trips: float = 1) -> Generation:
    """An inner loop whose length depends on the data counts `open_trips` times."""
    program = {
        name: [_Instruction(*m.groups()) for m in map(_INSTRUCTION.match, body.split("\n")) if m]
        for name, body in _COMPUTATION.findall(text)
    }
    kernels: list[Kernel] = []

    def holds_objective(name: str) -> bool:
        return any(
            OBJECTIVE in one.rest or any(map(holds_objective, one.called()))
            for one in program[name]
        )

    def innermost(name: str) -> str:
        bodies = (body for one in program[name] for body in one.called("body"))
        return next((innermost(body) for body in bodies if holds_objective(body)), name)

    def visit(name: str, trips: float) -> Iterator[float]:
        """It collects the kernels, and yields the waits."""
        shapes = {one.name: one.shape for one in program[name]}
        for one in program[name]:
            if one.operation == "while":
                known = _known_trips(one, program)
                yield 0 if known else trips * (open_trips + 1)
                for inner in one.called("body|condition"):
                    yield from visit(inner, trips * (known or open_trips))
            elif one.operation in ("conditional", "call"):
                yield trips * (one.operation == "conditional")
                for inner in one.called():
                    yield from visit(inner, trips)
            elif one.operation not in _FREE and not one.operation.endswith(("-start", "-done")):
                kernels.append(_kernel(one, shapes, trips))

    entry = re.search(r"^ENTRY %(\S+)", text, re.M)
    if entry is None or innermost(entry[1]) == entry[1]:
        raise ValueError("the program has no loop that holds the objective")
    return Generation(kernels, sum(visit(innermost(entry[1]), 1)))


def _known_trips(loop: _Instruction, program: dict[str, list[_Instruction]]) -> int:
    """The TPU's compiler drops the note, so there the test of a counter from 0 shows it."""
    if noted := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.rest):
        return int(noted[1])
    test = [one for one in program[loop.called("condition")[0]] if "tuple" not in one.operation]
    by_operation = {one.operation: one for one in test}
    is_counted = sorted(one.operation for one in test) == ["compare", "constant", "parameter"]
    return int(by_operation["constant"].operands) if is_counted else 0


def _kernel(one: _Instruction, shapes: dict[str, str], trips: float) -> Kernel:
    operands = [shapes.get(name, "") for name in set(re.findall(r"%([\w.\-]+)", one.operands))]
    is_tiled = '"kind":"__triton"' in one.rest
    cycles = (is_tiled and _TILED_CYCLES.search(one.rest)) or _CYCLES.search(one.rest)
    origin = re.search(r'op_name="(.*?)"', one.rest)
    size = sum(map(_bytes, [one.shape, *operands]))
    return Kernel(
        one.name, one.shape, origin[1] if origin else "", trips, size, cycles and float(cycles[1])
    )


def _bytes(shape: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n)
        for bits, sizes in arrays
    )
