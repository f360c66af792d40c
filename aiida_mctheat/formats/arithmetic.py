"""The sums that the inputs of DFT codes allow in place of a number, such as 1/3 and -sqrt(3)/2."""

import ast
import math
import operator
import re
from collections.abc import Callable

from aiida_mctheat.core.errors import MctheatError

OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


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
    """A number, perhaps with Fortran's exponent, or such a sum. Nothing in it is run."""
    text = re.sub(r"(?<=[\d.])d", "e", word.lower()).replace("^", "**")
    try:
        return _value(ast.parse(re.sub(r"(?<![\d.])0+(?=\d)", "", text), mode="eval").body)
    except (ArithmeticError, KeyError, RecursionError, SyntaxError, ValueError):
        raise MctheatError(f"{word[:30]!r} is no number") from None
