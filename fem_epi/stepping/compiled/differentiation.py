"""Derivatives of a Program, as further steps of it in forward mode.

A contact matrix gives a model of m compartments m² derivatives of m terms each, which SymPy would take
minutes to write out. Their product with a vector has only about twice the steps of the model itself.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from fem_epi.model.program import Program

# A value that depends on more compartments than this, such as a force of infection, mixes groups.
_FEW = 12
_FLAT = {"floor", "lt", "le", "eq"}


class Steps:
    """A Program's steps, to be extended. There is one more operation: "finite" makes ±∞ and NaN 0."""

    def __init__(self, program: Program) -> None:
        self.inputs, self.constants = dict(program.inputs), dict(program.constants)
        self.steps = {slot: (operation, arguments) for slot, operation, arguments in program.steps}
        self._count = 1 + max([-1, *self.inputs.values(), *self.constants, *self.steps])
        self._slots: dict[object, int] = {step: slot for slot, step in self.steps.items()}
        self.zero, self.one = self._constant(0.0), self._constant(1.0)

    def along(self, outputs: Sequence[int], changes: Mapping[str, str]) -> list[int]:
        """The changes of the outputs, if each named input changes by the new input that it maps to."""
        found = {
            self.inputs[name]: self._input(change) for name, change in changes.items() if name in self.inputs
        }
        return self._forward(self.behind(outputs), found, outputs)

    def entries(
        self, outputs: Sequence[int], names: Sequence[str], places: Sequence[tuple[int, int]]
    ) -> list[int]:
        """For each place (p, q), the derivative of output p by the input names[q]."""
        reads, found = self._reads(names), {}
        for q, name in enumerate(names):
            rows = [p for p, column in places if column == q]
            wanted = [outputs[p] for p in rows]
            seed = {self.inputs[name]: self.one} if name in self.inputs else {}
            slopes = self._forward(self.behind(wanted, reads, 1 << q), seed, wanted)
            found |= {(p, q): slope for p, slope in zip(rows, slopes, strict=True)}
        return [found[place] for place in places]

    def local_places(self, outputs: Sequence[int], names: Sequence[str]) -> list[tuple[int, int]]:
        """The diagonal of the Jacobian, and then the entries that do not pass through a mixing of groups.

        A row that is itself such a mixing keeps the inputs that most of its terms share.
        """
        reads = self._reads(names)
        near: dict[int, int] = {}
        for slot, bits in reads.items():
            near[slot] = bits if bits.bit_count() <= _FEW else 0
            if not near[slot] and slot in self.steps and self.steps[slot][0] != "add":
                for argument in self.steps[slot][1]:
                    near[slot] |= near.get(argument, 0)
        places = [(p, p) for p in range(len(names))]
        for p, output in enumerate(outputs):
            terms = [near.get(term, 0) for term in self._terms(output)]
            uses = Counter(q for bits in terms for q in _ones(bits))
            least = 1 if len(uses) <= 2 * _FEW else len(terms) / 2
            places += [(p, q) for q in sorted(uses) if q != p and uses[q] >= least]
        return places

    def behind(
        self, outputs: Sequence[int], reads: Mapping[int, int] | None = None, bit: int = 0
    ) -> list[int]:
        """The steps that the outputs need, in order. With `reads`, only those that depend on that `bit`."""
        needed, waiting = set(), list(outputs)
        while waiting:
            slot = waiting.pop()
            if slot in self.steps and slot not in needed and (reads is None or reads[slot] & bit):
                needed.add(slot)
                waiting += self.steps[slot][1]
        return sorted(needed)

    def _terms(self, output: int) -> Iterator[int]:
        while output in self.steps and self.steps[output][0] == "add":  # sums are nested to the left
            output, last = self.steps[output][1]
            yield last
        yield output

    def _reads(self, names: Sequence[str]) -> dict[int, int]:
        """For each slot, a number whose bit q tells whether it depends on the input names[q]."""
        reads = {self.inputs[name]: 1 << q for q, name in enumerate(names) if name in self.inputs}
        for slot, (_, arguments) in self.steps.items():
            reads[slot] = 0
            for argument in arguments:
                reads[slot] |= reads.get(argument, 0)
        return reads

    def _forward(self, slots: Sequence[int], found: dict[int, int], outputs: Sequence[int]) -> list[int]:
        for slot in slots:
            operation, arguments = self.steps[slot]
            changes = [found.get(argument, self.zero) for argument in arguments]
            if operation not in _FLAT and set(changes) != {self.zero}:
                found[slot] = self._change(slot, changes)
        return [found.get(output, self.zero) for output in outputs]

    def _change(self, slot: int, changes: list[int]) -> int:
        operation, arguments = self.steps[slot]
        if operation == "where":
            return self._step("where", arguments[0], *changes[1:])
        if operation in ("min", "max"):
            first = self._step("le", *(arguments if operation == "min" else arguments[::-1]))
            return self._step("where", first, *changes)
        total = self.zero
        for index, change in enumerate(changes):
            if change != self.zero:
                total = self._step("add", total, self._step("mul", self._slope(slot, index), change))
        return total

    def _slope(self, slot: int, index: int) -> int:
        """The derivative of a step by one of its arguments. An infinite one, as of sqrt at 0, counts as 0."""
        step, number, one = self._step, self._constant, self.one
        operation, arguments = self.steps[slot]
        a, b = arguments[0], arguments[-1]
        match operation, index:
            case "add", _:
                return one
            case "mul", _:
                return arguments[1 - index]
            case "exp", _:
                return slot
            case "sin", _:
                return step("cos", a)
            case "cos", _:
                return step("mul", number(-1.0), step("sin", a))
            case "tan" | "tanh", _:
                sign = one if operation == "tan" else number(-1.0)
                return step("add", one, step("mul", sign, step("mul", slot, slot)))
            case "abs", _:
                return step("where", step("lt", a, self.zero), number(-1.0), step("lt", self.zero, a))
            case ("div", 0) | ("log", _):
                steep = step("div", one, b)
            case "div", 1:
                steep = step("mul", number(-1.0), step("div", slot, b))
            case "sqrt", _:
                steep = step("div", number(0.5), slot)
            case "pow", 0:
                steep = step("mul", b, step("pow", a, step("add", b, number(-1.0))))
            case "pow", 1:
                steep = step("mul", slot, step("log", a))
            case _:
                raise NotImplementedError(operation)
        return step("finite", steep)

    def _step(self, operation: str, *arguments: int) -> int:
        neutral = {"add": self.zero, "mul": self.one}.get(operation)
        if neutral in arguments:
            return arguments[arguments[0] == neutral]
        self.steps[slot := self._slot((operation, arguments))] = operation, arguments
        return slot

    def _constant(self, value: float) -> int:
        self.constants[slot := self._slot(value)] = value
        return slot

    def _input(self, name: str) -> int:
        return self.inputs.setdefault(name, self._slot(name))

    def _slot(self, key: object) -> int:
        if key not in self._slots:
            self._slots[key], self._count = self._count, self._count + 1
        return self._slots[key]


def _ones(bits: int) -> Iterator[int]:
    while bits:
        yield (place := bits.bit_length() - 1)
        bits ^= 1 << place
