"""Model formulas, such as `psmd ~ group * age + sex`. They are parsed here and never evaluated."""

import re
from dataclasses import dataclass
from itertools import combinations

from smallvessel.algorithms.errors import InputError, UsageError

FUNCTIONS = ("log", "log1p", "sqrt", "square", "zscore", "boxcox", "C")
FAMILIES = ("logistic", "ordinal", "survival")
# Each gives one value for a person, from their sessions.
SUMMARIES = ("baseline", "change", "percent_change", "change_per_year")
PERSON = "participant_id"
_TOKEN = re.compile(r"""\s*(?:`([^`]+)`|'([^']*)'|"([^"]*)"|(\w[\w.]*)|(\S))""")
_MAX_CROSSED = 4
_REMEDY = (
    "Write it as 'psmd ~ group + age + sex', with column names (odd ones in `backticks`), "
    f"+, :, *, the functions {', '.join(FUNCTIONS + SUMMARIES)}, random terms such as (1 | site) or "
    "(years | participant_id), and on the left logistic(column), ordinal(column) or survival(time, event)"
)


@dataclass(frozen=True)
class Variable:
    """A column, perhaps inside a function. `reference` is the baseline level of C(column, level).

    With a `summary`, such as change(psmd), the column goes by that name and is made from the sessions.
    """

    column: str
    function: str | None = None
    reference: str | None = None
    summary: "Summary | None" = None

    @property
    def sources(self) -> list[str]:
        """The table's columns that it is read or made from."""
        return self.summary.of.sources if self.summary else [self.column]

    def __str__(self) -> str:
        return self.column if self.function in (None, "C") else f"{self.function}({self.column})"


@dataclass(frozen=True)
class Summary:
    """One of `SUMMARIES`, of a variable."""

    kind: str
    of: Variable


@dataclass(frozen=True)
class Response(Variable):
    """An outcome whose `function` is one of `FAMILIES`.

    In survival the column is the time, and `status` the column of events. `levels` has the level that
    is the event, or an ordinal outcome's levels from the lowest, where the formula names them.
    """

    status: str | None = None
    levels: tuple[str, ...] = ()

    @property
    def sources(self) -> list[str]:
        return [self.column, *filter(None, [self.status])]

    def __str__(self) -> str:
        return f"{self.function}({', '.join([*self.sources, *self.levels])})"


Term = tuple[Variable, ...]


@dataclass(frozen=True)
class RandomTerm:
    """An intercept and perhaps slopes, correlated, for each level of `grouping`."""

    grouping: str
    slopes: tuple[Variable, ...] = ()

    def __str__(self) -> str:
        return f"({' + '.join(map(str, self.slopes)) or 1} | {self.grouping})"


@dataclass(frozen=True)
class Formula:
    """No `outcomes` stands for every marker. A term of several variables is their interaction."""

    outcomes: tuple[Variable, ...]
    terms: tuple[Term, ...]
    random: tuple[RandomTerm, ...] = ()

    @property
    def variables(self) -> list[Variable]:
        """All on the right-hand side."""
        random = [variable for term in self.random for variable in (*term.slopes, Variable(term.grouping))]
        return list(dict.fromkeys([*(variable for term in self.terms for variable in term), *random]))

    @property
    def predictors(self) -> list[str]:
        """The columns that the right-hand side reads."""
        return list(dict.fromkeys(column for variable in self.variables for column in variable.sources))

    @property
    def columns(self) -> list[str]:
        """The columns that either side reads."""
        return list(dict.fromkeys([*self.predictors, *(name for y in self.outcomes for name in y.sources)]))

    def map_terms(self) -> tuple[Term, ...]:
        """The terms for edges and voxels, where a random intercept such as the site's becomes a fixed one."""
        for term in self.random:
            if set(term.slopes) & set(self.terms[0]):
                raise InputError(
                    f"Edges and voxels cannot be tested with the random slope {term}",
                    "Put another term first, or add a model without it",
                )
        fixed = {PERSON, *(variable.column for term in self.terms for variable in term)}
        added = [(Variable(term.grouping, "C"),) for term in self.random if term.grouping not in fixed]
        return (*self.terms, *added)

    def __str__(self) -> str:
        right = [*map(term_name, self.terms), *map(str, self.random)]
        return f"{' + '.join(map(str, self.outcomes)) or '.'} ~ {' + '.join(right)}"


def term_name(term: Term) -> str:
    return ":".join(map(str, term))


def parse_formula(text: str) -> Formula:
    """Read `outcome [+ outcome] ~ term [+ term]`; a dot or nothing on the left means every marker."""
    tokens = _Tokens(text)
    outcomes = []
    if not tokens.take(".") and not tokens.next_is("~"):
        outcomes.append(tokens.outcome())
        while tokens.take("+"):
            outcomes.append(tokens.outcome())
    tokens.expect("~")
    terms: list[Term] = []
    random: dict[str, RandomTerm] = {}
    while not (terms or random) or tokens.take("+"):
        if not tokens.take("("):
            terms += tokens.product()
        elif random.setdefault((found := tokens.random_term()).grouping, found) != found:
            cause = f"The formula {text!r} has two random terms for {found.grouping}"
            raise UsageError(cause, "Keep one: a term with a slope has an intercept too")
    tokens.expect(None)
    if not terms:
        raise UsageError(f"The formula {text!r} has only random terms", "Add a term to test, such as age")
    distinct: dict[frozenset[Variable], Term] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return Formula(tuple(dict.fromkeys(outcomes)), tuple(distinct.values()), tuple(random.values()))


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

    def _next_calls(self, functions: tuple[str, ...]) -> bool:
        return self._rest[1:2] == [("(", False)] and self._rest[0][0] in functions

    def outcome(self) -> Variable:
        if not self._next_calls(FAMILIES):
            return self.variable()
        family, status, levels = self.name(), None, list[str]()
        self.expect("(")
        column = self.name()
        if family == "survival":
            self.expect(",")
            status = self.name()
        while (family == "ordinal" or not levels) and self.take(","):
            levels.append(self.name())
        self.expect(")")
        return Response(column, family, status=status, levels=tuple(levels))

    def variable(self, in_summary: bool = False) -> Variable:
        """A function may stand outside a summary and inside it: zscore(change(log(psmd)))."""
        if not self._next_calls(FUNCTIONS):
            return self._column(in_summary)
        function = self.name()
        self.expect("(")
        inner = self._column(in_summary)
        reference = self.name() if function == "C" and self.take(",") else None
        self.expect(")")
        return Variable(inner.column, function, reference, inner.summary)

    def _column(self, in_summary: bool) -> Variable:
        name = self.name()
        if not self.take("("):
            return Variable(name)
        if in_summary or name not in SUMMARIES:
            there = " there" * (name in FUNCTIONS + SUMMARIES + FAMILIES)
            raise UsageError(f"The formula {self._text!r} calls {name!r}, which it may not{there}", _REMEDY)
        inner = self.variable(in_summary=True)
        self.expect(")")
        return Variable(f"{name}({inner})", summary=Summary(name, inner))

    def random_term(self) -> RandomTerm:
        """What follows the opening bracket."""
        parts = [self.variable()]
        while self.take("+"):
            parts.append(self.variable())
        if Variable("0") in parts:
            raise UsageError(f"The formula {self._text!r} has a random term without an intercept", _REMEDY)
        self.expect("|")
        grouping = self.name()
        self.expect(")")
        return RandomTerm(grouping, tuple(part for part in dict.fromkeys(parts) if part != Variable("1")))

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
