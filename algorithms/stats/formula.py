"""Model formulas, such as `psmd ~ group * age + sex`. They are parsed here and never evaluated."""

import re
from dataclasses import dataclass
from itertools import combinations

from smallvessel.algorithms.errors import UsageError

FUNCTIONS = ("log", "log1p", "sqrt", "square", "zscore", "boxcox", "C")
_TOKEN = re.compile(r"""\s*(?:`([^`]+)`|'([^']*)'|"([^"]*)"|(\w[\w.]*)|(\S))""")
_MAX_CROSSED = 4
_REMEDY = (
    "Write it as 'psmd ~ group + age + sex', with column names (odd ones in `backticks`), "
    f"+, :, * and the functions {', '.join(FUNCTIONS)}"
)


@dataclass(frozen=True)
class Variable:
    """A column, perhaps inside a function. `reference` is the baseline level of C(column, level)."""

    column: str
    function: str | None = None
    reference: str | None = None

    def __str__(self) -> str:
        return self.column if self.function in (None, "C") else f"{self.function}({self.column})"


Term = tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    """No `outcomes` stands for every marker. A term of several variables is their interaction."""

    outcomes: tuple[Variable, ...]
    terms: tuple[Term, ...]

    @property
    def predictors(self) -> list[str]:
        """The columns on the right-hand side."""
        return list(dict.fromkeys(variable.column for term in self.terms for variable in term))

    def __str__(self) -> str:
        return f"{' + '.join(map(str, self.outcomes)) or '.'} ~ {' + '.join(map(term_name, self.terms))}"


def term_name(term: Term) -> str:
    return ":".join(map(str, term))


def parse_formula(text: str) -> Formula:
    """Read `outcome [+ outcome] ~ term [+ term]`; a dot or nothing on the left means every marker."""
    tokens = _Tokens(text)
    outcomes = []
    if not tokens.take(".") and not tokens.next_is("~"):
        outcomes.append(tokens.variable())
        while tokens.take("+"):
            outcomes.append(tokens.variable())
    tokens.expect("~")
    terms = tokens.product()
    while tokens.take("+"):
        terms += tokens.product()
    tokens.expect(None)
    distinct: dict[frozenset[Variable], Term] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return Formula(tuple(dict.fromkeys(outcomes)), tuple(distinct.values()))


class _Tokens:
    def __init__(self, text: str) -> None:
        self._text = text
        # Each token is its text, and whether it is a name rather than a sign.
        self._rest = [(found[found.lastindex or 0], found[5] is None) for found in _TOKEN.finditer(text)]

    def next_is(self, sign: str) -> bool:
        return self._rest[:1] == [(sign, False)]

    def take(self, sign: str) -> bool:
        found = self.next_is(sign)
        if found:
            self._rest.pop(0)
        return found

    def expect(self, sign: str | None) -> None:
        if not (self.take(sign) if sign else not self._rest):
            raise self._unexpected(f"'{sign}'" if sign else "'+' or its end")

    def name(self) -> str:
        if not self._rest or not self._rest[0][1]:
            raise self._unexpected("a name")
        return self._rest.pop(0)[0]

    def variable(self) -> Variable:
        name = self.name()
        if not self.take("("):
            return Variable(name)
        if name not in FUNCTIONS:
            raise UsageError(f"The formula {self._text!r} calls {name!r}, which it may not", _REMEDY)
        column = self.name()
        reference = self.name() if name == "C" and self.take(",") else None
        self.expect(")")
        return Variable(column, name, reference)

    def interaction(self) -> Term:
        variables = [self.variable()]
        while self.take(":"):
            variables.append(self.variable())
        return tuple(variables)

    def product(self) -> list[Term]:
        """a * b is a + b + a:b."""
        parts = [self.interaction()]
        while len(parts) < _MAX_CROSSED and self.take("*"):
            parts.append(self.interaction())
        return [sum(some, ()) for count in range(len(parts)) for some in combinations(parts, count + 1)]

    def _unexpected(self, wanted: str) -> UsageError:
        found = f"has {self._rest[0][0]!r}" if self._rest else "ends"
        return UsageError(f"The formula {self._text!r} {found} where {wanted} should be", _REMEDY)
