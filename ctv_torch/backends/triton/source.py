"""Per-pixel formulas as the text of a Triton function. A value is the name of a variable with a block of pixels."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ctv_torch.pixelwise.values import Condition, Target, Value

#: The pixels of one program, with one for each thread.
BLOCK = 128
_FUNCTIONS = {"negate": "-{}", "not": "~{}", "abs": "tl.abs({})", "sqrt": "tl.sqrt({})"}
#: Variables start with v, and with w inside a loop.
_VARIABLE = re.compile(r"\b[vw]\d+\b")


class _Statement(NamedTuple):
    results: tuple[str, ...]
    lines: tuple[str, ...]


class Source(Target):
    """Each expression is computed once, outside any loop that it doesn't depend on, and only if it is used."""

    def __init__(self, itemsize: int) -> None:
        self.dtype, self.epsilon = f"tl.float{8 * itemsize}", float(np.finfo(f"f{itemsize}").eps)
        self._statements: list[_Statement] = []
        self._names: dict[object, tuple[str, ...]] = {}
        self._count = 0
        #: While a loop is being written: the variable of each expression in it.
        self._loop: dict[str, str] | None = None

    def variable(self, expression: str) -> str:
        """The name of a variable that holds `expression`."""
        if self._loop is not None and re.search(r"\bw\d", expression):
            return self._loop.setdefault(expression, f"w{len(self._loop)}")
        return self._define(expression, 1, lambda name: [f"{name} = {expression}"])[0]

    def literal(self, number: float) -> str:
        return self.variable(f"tl.full([{BLOCK}], {number!r}, {self.dtype})")

    def arithmetic(self, operator: str, left: str, right: str) -> str:
        return self.variable(f"{left} {operator} {right}")

    def function(self, name: str, argument: str) -> str:
        return self.variable(_FUNCTIONS[name].format(argument))

    def select(self, mask: str, yes: str, no: str) -> str:
        return self.variable(f"tl.where({mask}, {yes}, {no})")

    def times_sign(self, raw: str, other: str) -> str:
        return self.select(self.variable(f"{other} < 0"), self.function("negate", raw), raw)

    def repeat(
        self, initial: Sequence[Value], body: Callable[[list[Value]], tuple[Sequence[Value], Condition]], most: int
    ) -> Sequence[Value]:
        """A program's pixels turn together. Loops don't nest, and carry no tangents."""
        assert self._loop is None
        carried = [f"w{k}" for k in range(len(initial))]
        self._loop = loop = {name: name for name in carried}
        updated, unsettled = body([self.value(name) for name in carried])
        self._loop = None
        last = [
            f"unsettled = tl.max(tl.where({unsettled.raw} & inside, 1, 0), 0)",
            f"{', '.join(carried)} = {', '.join(value.raw for value in updated)}",
            "turn += 1",
        ]
        steps = [_Statement((name,), (f"{name} = {text}",)) for text, name in loop.items() if text != name]
        lines = (
            *[f"{name} = {value.raw}" for name, value in zip(carried, initial, strict=True)],
            *[f"{name} = tl.full([], {number}, tl.int32)" for name, number in (("turn", 0), ("unsettled", 1))],
            f"while (unsettled > 0) & (turn < {most}):",
            *[f"    {line}" for line in (*_needed(steps, last), *last)],
        )
        names = self._define(lines, len(carried), lambda *xs: [*lines, *[f"{x} = w{k}" for k, x in enumerate(xs)]])
        return [self.value(name) for name in names]

    def lines(self, effects: Sequence[str]) -> list[str]:
        """All that the statements `effects` need, and then those."""
        return [*_needed(self._statements, effects), *effects]

    def _define(self, key: object, count: int, lines: Callable[..., Iterable[str]]) -> tuple[str, ...]:
        if key not in self._names:
            self._names[key] = names = tuple(f"v{self._count + k}" for k in range(count))
            self._statements.append(_Statement(names, tuple(lines(*names))))
            self._count += count
        return self._names[key]


def _needed(statements: Sequence[_Statement], effects: Sequence[str]) -> list[str]:
    used, lines = set(_VARIABLE.findall(" ".join(effects))), list[str]()
    for statement in reversed(statements):
        if used.intersection(statement.results):
            used.update(_VARIABLE.findall(" ".join(statement.lines)))
            lines += reversed(statement.lines)
    return lines[::-1]
