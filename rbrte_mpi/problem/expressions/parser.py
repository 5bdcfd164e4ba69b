"""Turn text into an expression tree, by precedence climbing.

The syntax is that of Python's arithmetic, with chained comparisons such as 0 < x < 1. A regular
expression cuts the text into tokens, and a recursive descent reads them. Nothing here runs the
text as Python, so a problem file or a model file cannot execute code.
"""

import math
import re
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from rbrte_mpi.errors import InputError, suggestion
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import Expression

MAX_LENGTH = 100_000  # Characters. It limits the work that one typed expression can ask for.
# All that works on trees is recursive, and must stay within Python's limit of 1000 frames.
MAX_NESTING = 64
# Text that the program wrote can be deeper than what was typed, as 1/x is stored as x**(-1).
_MAX_STORED_NESTING = 3 * MAX_NESTING

NAME = r"[^\W\d]\w*"  # A letter of any alphabet or an underscore, and then digits too.
RESERVED = frozenset({"x", "y", "vx", "vy", "pi", *ex.FUNCTIONS, *ex.LOGIC})

# The possessive ++ and *+ never give digits back, so a long run of them is matched only once.
_NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# Any other character is a token too, so that a message can point at it.
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\*\*|[<>=!]=|\S")
_END = ""  # The token after the last one.
# The second is the minus sign of typeset text, which comes in with pasted formulas.
_OTHER_SPELLINGS = {"^": "**", "−": "-", "&": "and", "|": "or"}
_SIGNS = {"+": ex.ONE, "-": ex.MINUS_ONE}

# The precedence of each operator that stands between two operands.
_INFIX = {**ex.PRECEDENCE, "-": ex.PRECEDENCE["+"], "/": ex.PRECEDENCE["*"]}
del _INFIX["not"]
_LOOSEST = 0  # Below the precedence of every operator.


def parse(text: str, names: Collection[str], *, limited: bool = True) -> Expression:
    """Parse `text`, in which only `names` may occur. `limited` is for text that a user typed."""
    if limited and len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than {MAX_LENGTH} characters")
    parser = _Parser(text, names, MAX_NESTING if limited else _MAX_STORED_NESTING)
    expression = parser.expression(_LOOSEST)
    parser.expect(_END)
    return expression


class _Token(NamedTuple):
    text: str
    position: int  # Of its first character, from 0.


class _Parser:
    """Reads the tokens of one text from left to right, looking one token ahead."""

    def __init__(self, text: str, names: Collection[str], max_nesting: int) -> None:
        self._unread = []  # A stack, with the next token last.
        for match in _TOKEN.finditer(text):
            spelling = match.group()
            self._unread.append(_Token(_OTHER_SPELLINGS.get(spelling, spelling), match.start()))
        self._unread.append(_Token(_END, len(text)))
        self._unread.reverse()
        self._names = names
        self._nesting_left = max_nesting

    def _peek(self) -> str:
        return self._unread[-1].text

    def _take(self) -> str:
        return self._unread.pop().text

    def _unexpected(self, wanted: str) -> InputError:
        token = self._unread[-1]
        if token.text == _END:
            return InputError(f"expected {wanted}, but found the end")
        return InputError(
            f"expected {wanted}, but found '{token.text}' at character {token.position + 1}"
        )

    def expect(self, token: str) -> None:
        """Read this token, or raise an error that says what stands in its place."""
        if self._peek() != token:
            raise self._unexpected("an operator" if token == _END else f"'{token}'")
        self._take()

    def expression(self, outer_precedence: int) -> Expression:
        """Read operands, as long as the operators between them bind more tightly than this."""
        left = self._operand()
        while True:
            precedence = _INFIX.get(self._peek(), _LOOSEST)
            if precedence <= outer_precedence:
                return left
            if self._peek() == "**":
                self._take()
                # The exponent takes any further **, as 2**3**2 is 2**(3**2).
                exponent = self._nested(ex.PRECEDENCE["*"])
                left = ex.build("**", left, exponent)
                continue
            operators = []
            operands = [left]
            while _INFIX.get(self._peek()) == precedence:
                operators.append(self._take())
                operands.append(self.expression(precedence))
            left = _join_run(operators, operands)

    def _nested(self, outer_precedence: int) -> Expression:
        """Read an expression one level further in, and count that level."""
        self._nesting_left -= 1
        if self._nesting_left < 0:
            raise InputError(f"the expression is nested more than {MAX_NESTING} deep")
        expression = self.expression(outer_precedence)
        self._nesting_left += 1
        return expression

    def _operand(self) -> Expression:
        """Read a number, a name, a call, a bracket, or a sign or `not` with what it applies to."""
        token = self._peek()
        if token == "(":
            self._take()
            inside = self._nested(_LOOSEST)
            self.expect(")")
            return inside
        if token in _SIGNS:
            self._take()
            return ex.multiply(_SIGNS[token], self._nested(ex.NEGATION_PRECEDENCE))
        if token == "not":
            self._take()
            return ex.build("not", self._nested(ex.PRECEDENCE["not"]))
        if re.fullmatch(_NUMBER, token):
            return ex.number(float(self._take()))
        if re.fullmatch(NAME, token) and token not in ("and", "or"):
            return self._name_or_call(self._take())
        raise self._unexpected("a number, a name or '('")

    def _name_or_call(self, word: str) -> Expression:
        """What a word that was just read stands for."""
        if word in ex.FUNCTIONS or self._peek() == "(":
            return self._call(word)
        if word == "pi":
            return ex.number(math.pi)
        if word in ("np", "numpy", "math") and self._peek() == ".":
            raise InputError(f"leave out '{word}.', as in exp(x)")
        if word not in self._names:
            raise InputError(f"unknown name '{word}'; {suggestion(word, [*self._names, 'pi'])}")
        return ex.name(word)

    def _call(self, function: str) -> Expression:
        """Read the bracketed arguments of a function, and check their number."""
        if function not in ex.FUNCTIONS:
            raise InputError(f"unknown function '{function}'; {suggestion(function, ex.FUNCTIONS)}")
        self.expect("(")
        arguments = [self._nested(_LOOSEST)]
        while self._peek() == ",":
            self._take()
            arguments.append(self._nested(_LOOSEST))
        self.expect(")")
        count = len(arguments)
        if function == "where" and (count < 3 or count % 2 == 0):
            raise InputError("write where(condition, value, otherwise)")
        if function in ("min", "max") and count < 2:
            raise InputError(f"{function} takes two or more arguments")
        if function in ex.UNARY_FUNCTIONS and count != 1:
            raise InputError(f"{function} takes one argument")
        return ex.build(function, *arguments)


def _join_run(operators: list[str], operands: list[Expression]) -> Expression:
    """Join operands between which all operators have one precedence, as in a - b + c.

    Doing it in one step, and not pair by pair, sorts a long sum only once.
    """
    if operators[0] in ex.COMPARISONS:  # a < b < c means a < b and b < c.
        links = zip(operators, pairwise(operands), strict=True)
        return ex.build("and", *[ex.build(operator, *pair) for operator, pair in links])
    if operators[0] in ex.LOGIC:
        return ex.build(operators[0], *operands)
    first = operands[0]
    later = zip(operators, operands[1:], strict=True)
    if operators[0] in _SIGNS:
        terms = [ex.multiply(_SIGNS[sign], term) for sign, term in later]
        return ex.add(first, *terms)
    factors = [first]
    for operator, factor in later:
        factors.append(factor if operator == "*" else ex.divide(ex.ONE, factor))
    return ex.multiply(*factors)
