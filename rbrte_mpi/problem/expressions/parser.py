"""Text to expression trees, by precedence climbing. Nothing here runs the text as Python."""

import math
import re
from collections.abc import Collection

from rbrte_mpi.errors import InputError, suggestion
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import Expression

MAX_LENGTH = 100_000
MAX_NESTING = 64

NAME = r"[^\W\d]\w*"
RESERVED = frozenset({"x", "y", "vx", "vy", "pi", *ex.FUNCTIONS, *ex.LOGIC})

_NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\*\*|[<>=!]=|\S")
_SPELLINGS = {"^": "**", "−": "-", "&": "and", "|": "or"}
_INFIX = {**ex.PRECEDENCE, "-": ex.PRECEDENCE["+"], "/": ex.PRECEDENCE["*"]}
del _INFIX["not"]


def parse(text: str, names: Collection[str], *, limited: bool = True) -> Expression:
    """Parse `text`, in which only `names` may occur. `limited` is for text that a user typed."""
    if limited and len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than {MAX_LENGTH} characters")
    parser = _Parser(text, names, MAX_NESTING if limited else 3 * MAX_NESTING)
    result = parser.expression(0)
    parser.expect("")
    return result


class _Parser:
    def __init__(self, text: str, names: Collection[str], nesting: int) -> None:
        self._tokens = [(_SPELLINGS.get(m[0], m[0]), m.start()) for m in _TOKEN.finditer(text)]
        self._tokens.append(("", len(text)))
        self._tokens.reverse()
        self._names = names
        self._nesting_left = nesting

    def _peek(self) -> str:
        return self._tokens[-1][0]

    def _take(self) -> str:
        return self._tokens.pop()[0]

    def _unexpected(self, wanted: str) -> InputError:
        token, position = self._tokens[-1]
        found = f"'{token}' at character {position + 1}" if token else "the end"
        return InputError(f"expected {wanted}, but found {found}")

    def expect(self, token: str) -> None:
        if self._peek() != token:
            raise self._unexpected(f"'{token}'" if token else "an operator")
        self._take()

    def expression(self, lowest: int) -> Expression:
        """Read operators that bind more tightly than `lowest`."""
        left = self._operand()
        while (level := _INFIX.get(self._peek(), 0)) > lowest:
            if self._peek() == "**":
                self._take()
                left = ex.build("**", left, self._nested(ex.PRECEDENCE["*"]))
                continue
            operators, operands = [], [left]
            while _INFIX.get(self._peek()) == level:
                operators.append(self._take())
                operands.append(self.expression(level))
            left = _combine(operators, operands)
        return left

    def _nested(self, lowest: int) -> Expression:
        self._nesting_left -= 1
        if self._nesting_left < 0:
            raise InputError(f"the expression is nested more than {MAX_NESTING} deep")
        result = self.expression(lowest)
        self._nesting_left += 1
        return result

    def _operand(self) -> Expression:
        token = self._peek()
        is_name = re.fullmatch(NAME, token) and token not in ("and", "or")
        if not (is_name or token in ("(", "-", "+") or re.fullmatch(_NUMBER, token)):
            raise self._unexpected("a number, a name or '('")
        self._take()
        if token == "(":
            inside = self._nested(0)
            self.expect(")")
            return inside
        if token in ("-", "+"):
            return ex.multiply(ex.number(float(token + "1")), self._nested(ex.NEGATION_PRECEDENCE))
        if token == "not":
            return ex.build("not", self._nested(ex.PRECEDENCE["not"]))
        if not is_name:
            return ex.number(float(token))
        if token in ex.FUNCTIONS or self._peek() == "(":
            return self._call(token)
        if token == "pi":
            return ex.number(math.pi)
        if token in ("np", "numpy", "math") and self._peek() == ".":
            raise InputError(f"leave out '{token}.', as in exp(x)")
        if token not in self._names:
            raise InputError(f"unknown name '{token}'; {suggestion(token, [*self._names, 'pi'])}")
        return ex.name(token)

    def _call(self, function: str) -> Expression:
        if function not in ex.FUNCTIONS:
            raise InputError(f"unknown function '{function}'; {suggestion(function, ex.FUNCTIONS)}")
        self.expect("(")
        arguments = [self._nested(0)]
        while self._peek() == ",":
            self._take()
            arguments.append(self._nested(0))
        self.expect(")")
        count = len(arguments)
        if function == "where" and (count < 3 or count % 2 == 0):
            raise InputError("write where(condition, value, otherwise)")
        if function in ("min", "max") and count < 2:
            raise InputError(f"{function} takes two or more arguments")
        if function in ex.UNARY_FUNCTIONS and count != 1:
            raise InputError(f"{function} takes one argument")
        return ex.build(function, *arguments)


def _combine(operators: list[str], operands: list[Expression]) -> Expression:
    """Join a run of operators of one precedence in one step, which keeps long sums shallow."""
    first, *rest = operands
    if operators[0] in ex.COMPARISONS:
        links = zip(operators, operands, rest, strict=False)
        return ex.build("and", *(ex.build(*link) for link in links))
    if operators[0] in ex.LOGIC:
        return ex.build(operators[0], *operands)
    signed = list(zip(operators, rest, strict=True))
    if operators[0] in "+-":
        return ex.add(first, *(ex.multiply(ex.number(float(o + "1")), x) for o, x in signed))
    return ex.multiply(first, *(x if o == "*" else ex.divide(ex.ONE, x) for o, x in signed))
