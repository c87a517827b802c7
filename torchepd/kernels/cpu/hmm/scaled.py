"""Probabilities with an exponent of their own, which neither overflow nor underflow.

A sum of logarithms takes an `exp` for each term and a `log`. Plain probabilities take neither, but
lose a path that trails by more than e^700. These hold `mantissa * 2 ** exponent`, both doubles, and
are brought to a common exponent with a shift of bits. Zero has the exponent -inf.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from torchepd.kernels.cpu.hmm.job import Job
from torchepd.kernels.llvm.code import Array, Index, Value

_BIAS = 2.0**52 + 1023  # added to a whole number, it leaves a double's exponent in the low bits


def power_of_two(exponent: Value, least: float = -1023.0) -> Value:
    """Of a whole number up to 1023. Zero from `least` down, and for NaN, as -inf less -inf is."""
    kept = (exponent > least).pick(exponent, -1023.0)
    return ((kept + _BIAS).view("i64") << 52).view("double")


@dataclass(frozen=True)
class Dual:
    """A number and, where the kernel differentiates, its derivative along one direction."""

    value: Value
    slope: Value | None = None

    def __add__(self, other: Dual) -> Dual:
        return Dual(self.value + other.value, _sum(self.slope, other.slope))

    def __mul__(self, other: Dual | Value) -> Dual:
        other = other if isinstance(other, Dual) else Dual(other)
        mine = None if self.slope is None else self.slope * other.value
        theirs = None if other.slope is None else other.slope * self.value
        return Dual(self.value * other.value, _sum(mine, theirs))

    def inverse(self) -> Dual:
        value = self.value.code.value(1.0, self.value.type) / self.value
        return Dual(value, None if self.slope is None else self.slope * value * value * -1.0)

    def summed(self) -> Dual:
        """Over the lanes."""
        slope = None if self.slope is None else self.slope.reduced(Value.__add__)
        return Dual(self.value.reduced(Value.__add__), slope)

    @property
    def wanted(self) -> Value:
        """The derivative if there is one, else the number."""
        return self.value if self.slope is None else self.slope


def _sum(left: Value | None, right: Value | None) -> Value | None:
    if left is None or right is None:
        return right if left is None else left
    return left + right


@dataclass(frozen=True)
class Scaled:
    """`mantissa * 2 ** exponent`; without an exponent, a plain number."""

    mantissa: Dual
    exponent: Any = None  # a `Value` in all numbers of a kernel, or in none

    @classmethod
    def exp(cls, score: Value, precision: str, slope: Value | None = None) -> Scaled:
        """e to the `score`, whose derivative is `slope`, well within the tensors' `precision`."""
        bits = score * math.log2(math.e)
        exponent = bits.through("rint")
        rest = (bits - exponent).at_least(-0.5)
        terms = [math.log(2) ** n / math.factorial(n) for n in range(_TERMS[precision])]
        # Even and odd powers apart, so that the processor can work on both at once.
        even, odd = (_polynomial(terms[first::2], rest * rest) for first in (0, 1))
        value = odd * rest + even
        return cls(Dual(value, None if slope is None else value * slope), exponent)

    def __mul__(self, other: Scaled) -> Scaled:
        return Scaled(self.mantissa * other.mantissa, _sum(self.exponent, other.exponent))

    def over(self, exponent: Value | None) -> Dual:
        """The mantissa for that `exponent`, which is not much below this one's."""
        if exponent is None:
            return self.mantissa
        return self.mantissa * power_of_two(self.exponent - exponent)

    def plain(self, least: float) -> Scaled:
        """Without the exponent, and zero if that is `least` or less."""
        return Scaled(self.mantissa * power_of_two(self.exponent, least))

    def log(self) -> Value:
        value = self.mantissa.value.through("log")
        return value if self.exponent is None else value + self.exponent * math.log(2)

    def normalised(self) -> Scaled:
        """With a mantissa from 1 to 2."""
        biased = self.mantissa.value.view("i64") >> 52
        shift = (biased | 0x4330 << 48).view("double") - _BIAS  # those bits are 2.0**52
        factor = ((biased * -1 + 2046) << 52).view("double")
        return Scaled(self.mantissa * factor, self.exponent + shift)


_TERMS = {"float": 9, "double": 14}  # of the series for 2^x: errors of 3e-10 and 5e-18


def _polynomial(terms: list[float], x: Value) -> Value:
    result = x.code.value(terms[-1], x.type)
    for term in reversed(terms[:-1]):
        result = result * x + term
    return result


class Duals:
    """An array of `count` vectors of `Dual`; without `slopes`, of numbers alone."""

    def __init__(self, job: Job, count: Index, slopes: bool) -> None:
        self._parts: list[Array] = [job.array(count) for _ in range(1 + slopes)]

    def __getitem__(self, index: Index) -> Dual:
        return Dual(*(part[index] for part in self._parts))

    def __setitem__(self, index: Index, number: Dual) -> None:
        self._parts[0][index] = number.value
        for slopes in self._parts[1:]:
            slopes[index] = 0.0 if number.slope is None else number.slope

    def of_state(self, state: Index) -> Dual:
        return Dual(*(part.by(1)[state] for part in self._parts))


class Scaleds:
    """An array of `count` vectors of `Scaled`."""

    def __init__(self, job: Job, count: Index, slopes: bool, has_exponents: bool) -> None:
        self._mantissas = Duals(job, count, slopes)
        self._exponents = [job.array(count)] if has_exponents else []

    def __getitem__(self, index: Index) -> Scaled:
        return Scaled(self._mantissas[index], *(part[index] for part in self._exponents))

    def __setitem__(self, index: Index, number: Scaled) -> None:
        self._mantissas[index] = number.mantissa
        for exponents in self._exponents:
            exponents[index] = number.exponent

    def of_state(self, state: Index) -> Scaled:
        exponents = (part.by(1)[state] for part in self._exponents)
        return Scaled(self._mantissas.of_state(state), *exponents)
