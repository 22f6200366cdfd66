"""The arithmetic that pw.x allows in a coordinate, such as ``1/2*3^(-1/2)``."""

import ast
import math
import operator
import re
from collections.abc import Callable

from ...core.errors import InputError

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


def evaluate(word: str, where: str) -> float:
    """Return the value of a number, or of numbers joined by + - * / ^ and brackets."""
    try:
        if not re.fullmatch(r'[-+*/^().0-9deDE]{1,256}', word) or '**' in word:
            raise ValueError(word)
        source = re.sub(
            r'(\d+\.?\d*|\.\d+)(e[-+]?\d+)?', lambda number: f'({float(number[0])})', word.lower().replace('d', 'e')
        )
        return _value(ast.parse(source.replace('^', '**'), mode='eval').body)
    except (ValueError, SyntaxError, ArithmeticError, KeyError, RecursionError):
        raise InputError(f'{where}: `{word[:40]}` is not a number, nor an expression such as 1/3') from None


def _value(node: ast.expr) -> float:
    if isinstance(node, ast.Constant) and isinstance(node.value, float):
        return node.value
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS[type(node.op)](_value(node.operand))
    if isinstance(node, ast.BinOp):
        return _OPERATORS[type(node.op)](_value(node.left), _value(node.right))
    raise ValueError(node)
