"""Numbers in lines of text, among comments and with Fortran's exponents. An error names its file and its line."""

import ast
import io
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from aiida_mctheat.core import Array, FormatError, MctheatError, TooLargeError
from aiida_mctheat.formats.text import open_text

MOST_ATOMS = 10**6
LARGEST_COUNT = 10**7  # Of frames or of clusters, as a header may claim them.
FARTHEST_CELL = 50
LONGEST_LINE = 10**6
Line = tuple[int, str]  # Its number from 1, and its text.
OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


@contextmanager
def blaming(where: Path | str) -> Iterator[None]:
    """Name a file in the errors that its contents cause, ours and those of its structure being another."""
    try:
        yield
    except (FormatError, TooLargeError):
        raise
    except MctheatError as error:
        raise FormatError(f"{where}: {error}") from None
    except KeyError as error:
        raise FormatError(f"{where}: {error} is missing") from None
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise FormatError(f"{where} is damaged: {error}") from None


def spaced(line: str) -> str:
    """A line of Fortran's fixed columns, in which a negative number may have touched the one before."""
    return re.sub(r"(?<=\d)(?=-\d)", " ", line)


def _number(word: str) -> float:
    """Read a number as Fortran writes it: 1.0D-3, or 1.0-100 with no letter."""
    return float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))", "e", word).replace("_", "?"))


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.UnaryOp(op=sign, operand=operand):
            return OPERATORS[type(sign)](_value(operand))
        case ast.BinOp(left=left, op=sign, right=right):
            return OPERATORS[type(sign)](_value(left), _value(right))
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument]):
            return math.sqrt(_value(argument))
    raise ValueError


def evaluate(word: str) -> float:
    """A number, or a sum such as 1/3 or -sqrt(3)/2, which the inputs of DFT codes allow. Nothing in it is run."""
    text = re.sub(r"(?<=[\d.])d", "e", word.lower()).replace("^", "**")
    try:
        return _value(ast.parse(re.sub(r"(?<![\d.])0+(?=\d)", "", text), mode="eval").body)
    except (ArithmeticError, KeyError, RecursionError, SyntaxError, ValueError):
        raise MctheatError(f"{word[:30]!r} is no number") from None


@dataclass(frozen=True)
class Block:
    """Lines of a file, each with its number."""

    path: Path
    lines: list[Line]

    def error(self, index: int, cause: str) -> FormatError:
        return FormatError(f"{self.path}, line {self.lines[index][0]}: {cause}")

    def fields(self, period: int, start: int, stop: int) -> "Block":
        """The lines from `start` to `stop` of each record of `period` lines."""
        wanted = itertools.cycle([start <= index < stop for index in range(period)])
        return Block(self.path, list(itertools.compress(self.lines, wanted)))

    def words(self, index: int) -> list[str]:
        """Those of a line, before any comment."""
        return self.lines[index][1].partition("#")[0].partition("!")[0].split()

    def leading_numbers(self, index: int) -> list[float]:
        """The numbers with which a line starts."""
        values = []
        for word in self.words(index):
            try:
                values.append(_number(word))
            except ValueError:
                break
        return values

    @cached_property
    def _table(self) -> list[list[str]]:
        return [self.words(index) for index in range(len(self.lines))]

    def columns(self, width: int, wanted: Sequence[int]) -> "Block":
        """Some of the columns of lines that must have `width`."""
        if wrong := [index for index, words in enumerate(self._table) if len(words) != width]:
            raise self.error(wrong[0], f"expected {width} columns, found {self.lines[wrong[0]][1].strip()[:70]!r}")
        texts = (" ".join([words[column] for column in wanted]) for words in self._table)
        return Block(self.path, [(line[0], text) for line, text in zip(self.lines, texts, strict=True)])

    def labels(self, convert: Callable[[str], int]) -> Array:
        """(lines,) a function, which raises our errors, of each whole line."""
        known: dict[str, int] = {}
        for number, text in self.lines:
            if text not in known:
                with blaming(f"{self.path}, line {number}"):
                    known[text] = convert(text)
        return np.array([known[text] for _, text in self.lines])

    def numbers(self, columns: int, what: str) -> Array:
        """(lines, columns) finite numbers. Only words that are not numbers may follow them on a line."""
        with suppress(ValueError):
            values = np.loadtxt([text for _, text in self.lines], ndmin=2)
            if values.shape == (len(self.lines), columns) and np.isfinite(values).all():
                return values
        rows = [self.leading_numbers(index) for index in range(len(self.lines))]
        for index, row in enumerate(rows):
            if len(row) != columns:
                count = "one number" if columns == 1 else f"{columns} numbers"
                raise self.error(index, f"expected {count} for {what}, found {self.lines[index][1].strip()[:70]!r}")
            if not np.isfinite(row).all():
                raise self.error(index, f"NaN or infinity in {what}")
        return np.array(rows)

    def integers(self, columns: int, what: str, low: int, high: int) -> Array:
        """(lines, columns) whole numbers from `low` to `high`."""
        values = self.numbers(columns, what)
        wrong = ((np.abs(values - np.rint(values)) > 1e-4) | (values < low) | (values > high)).any(axis=1)
        if wrong.any():
            index = int(wrong.argmax())
            found = " ".join(f"{value:g}" for value in values[index])
            raise self.error(index, f"{what} must be whole and from {low} to {high}, not {found}")
        return np.rint(values).astype(int)


class Lines:
    """Reads on through the lines of a stream that are neither blank nor comments."""

    def __init__(self, path: Path, stream: io.TextIOWrapper, skip: int = 0) -> None:
        self.path = path
        numbered = enumerate(iter(lambda: stream.readline(LONGEST_LINE), ""), start=1)
        self._lines = (line for line in itertools.islice(numbered, skip, None) if line[1].lstrip()[:1] not in "#!")
        self._last = 0

    def __iter__(self) -> Iterator[Line]:
        for line in self._lines:
            self._last = line[0]
            yield line

    def up_to(self, count: int) -> Block:
        """The next `count` lines, or as many as are left."""
        lines = list(itertools.islice(self._lines, count))
        self._last = lines[-1][0] if lines else self._last
        return Block(self.path, lines)

    def take(self, count: int, what: str) -> Block:
        block = self.up_to(count)
        if len(block.lines) < count:
            raise FormatError(f"{self.path} is truncated: it ends after line {self._last}, within {what}")
        return block

    def expect_end(self, what: str) -> None:
        if (rest := self.up_to(1)).lines:
            raise rest.error(0, f"the file goes on after {what}")

    def integer(self, what: str, low: int, high: int) -> int:
        """The whole number on the next line."""
        return int(self.take(1, what).integers(1, what, low, high)[0, 0])


@contextmanager
def open_lines(path: Path, skip: int = 0) -> Iterator[Lines]:
    """Open a file of numbers, after its first `skip` lines, whatever they hold."""
    with open_text(path) as stream:
        yield Lines(path, stream, skip)
