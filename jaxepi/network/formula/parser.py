"""Formulas in R's syntax, parsed into trees. Nothing in a formula is ever run as code."""

import re
from dataclasses import dataclass

MOST_CHARACTERS = 10_000
MOST_NESTING = 30

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
      | (?P<name>(?:[^\W\d]|\.)[\w.]*|`[^`]+`)
      | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<symbol>==|!=|<-|<=|>=|%[\w/]*%|[-+*/^:~(),=!<>&|])""",
    re.VERBOSE | re.DOTALL,
)
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_INFIX = {"|": 2, "&": 3, **dict.fromkeys(COMPARISONS, 5), "+": 6, "-": 6, "*": 7, "/": 7, ":": 9, "^": 11}
_INFIX |= dict.fromkeys(("%in%", "%%", "%/%"), 8)
_PREFIX = {"~": 1, "!": 4, "-": 10, "+": 10}


class FormulaError(ValueError):
    """A formula that cannot be used. `position` is the index of the character at fault."""

    def __init__(self, problem: str, source: str, position: int) -> None:
        super().__init__(problem, source, position)
        self.position = position

    def __str__(self) -> str:
        problem, source, position = self.args
        first = max(0, position - 60)
        line = re.sub(r"\s", " ", source[first : position + 40])
        return f"{problem}\nAt character {position + 1}:\n  {line}\n  {' ' * (position - first)}^"


@dataclass(frozen=True)
class Node:
    """A piece of a formula, which spans `source[start:end]`.

    `kind` is "number", "text", "name", "call" or "operator". `word` is the value, the name or the operator. Calls and
    operators have `arguments`, each with its keyword or None.
    """

    kind: str
    word: str
    source: str
    start: int
    end: int
    arguments: tuple[tuple[str | None, "Node"], ...] = ()

    @property
    def operands(self) -> list["Node"]:
        return [node for _, node in self.arguments]

    @property
    def text(self) -> str:
        return self.source[self.start : self.end]

    def error(self, problem: str) -> FormulaError:
        return FormulaError(problem, self.source, self.start)

    @property
    def right_side(self) -> "Node | None":
        """What follows `~`, if this is a formula."""
        return self.operands[0] if (self.kind, self.word) == ("operator", "~") else None

    @property
    def summands(self) -> list["Node"]:
        """The parts that `+` joins."""
        is_sum = (self.kind, self.word, len(self.arguments)) == ("operator", "+", 2)
        return [part for operand in self.operands for part in operand.summands] if is_sum else [self]

    @property
    def spelled(self) -> str:
        """The text as ergm writes it in a name, with double quotes and no spaces between its tokens."""
        return "".join(f'"{token.word}"' if token.kind == "text" else token.word for token in _tokens(self.text))


def parse(source: str) -> list[Node]:
    """The terms of a formula such as `~edges + degree(0:2)`, each a name or a call."""
    if not isinstance(source, str):
        raise TypeError(f'A formula is text, such as "edges + concurrent", not {source!r}.')
    if len(source) > MOST_CHARACTERS:
        raise FormulaError(f"A formula has at most {MOST_CHARACTERS:,} characters.", source, MOST_CHARACTERS)
    return _Parser(source).formula()


def bind(call: Node, parameters: str, required: int = 0) -> dict[str, Node]:
    """A call's arguments by parameter, matched as R does: by name, by the start of a name, then by position."""
    names = parameters.split()
    takes = f"{call.word} takes {', '.join(names) or 'no arguments'}."
    bound: dict[str, Node] = {}
    for keyword, node in call.arguments:
        if keyword is not None:
            matches = [keyword] if keyword in names else [name for name in names if name.startswith(keyword)]
            if len(matches) != 1:
                raise node.error(f"Unknown argument {keyword!r}: {takes}")
            if matches[0] in bound:
                raise node.error(f"Argument {matches[0]!r} is given twice.")
            bound[matches[0]] = node
    for keyword, node in call.arguments:
        if keyword is None:
            if len(bound) == len(names):
                raise node.error(f"Too many arguments: {takes}")
            bound[next(name for name in names if name not in bound)] = node
    bound = {name: node for name, node in bound.items() if (node.kind, node.word) != ("name", "NULL")}
    for name in names[:required]:
        if name not in bound:
            raise call.error(f"{call.word} needs its argument {name!r}.")
    return bound


def _tokens(source: str) -> list[Node]:
    tokens, at = [], 0
    while at < len(source):
        match = _TOKEN.match(source, at)
        if match is None:
            problem = "This quotation is never closed." if source[at] in "\"'`" else f"Unexpected {source[at]!r}."
            hint = " Use straight quotes." if source[at] in "“”‘’" else ""
            raise FormulaError(problem + (" Write lists as c(1, 2)." if source[at] == "[" else hint), source, at)
        kind, word = str(match.lastgroup), match.group()
        if kind == "text":
            word = re.sub(r"\\(.)", r"\1", word[1:-1], flags=re.DOTALL)
        elif kind != "space":
            word = word.rstrip("L") if kind == "number" else word.strip("`")
        if kind != "space":
            tokens.append(Node(kind, word, source, at, match.end()))
        at = match.end()
    return [*tokens, Node("end", "", source, at, at)]


class _Parser:
    def __init__(self, source: str) -> None:
        self.source = source
        self.tokens = _tokens(source)
        self.at = 0

    def formula(self) -> list[Node]:
        if self.next.kind == "name" and (self.sees("<-", ahead=1) or self.sees("=", ahead=1)):
            self.at += 2
        if self.next.kind == "name" and self.sees("~", ahead=1):  # the network's name, in `nw ~ edges`
            self.at += 1
        self.takes("~")
        terms = [self.term()]
        while self.takes("+"):
            terms.append(self.term())
        if self.sees(":") or self.sees("*"):
            raise self.next.error('Terms cannot interact. Cross attributes instead: nodefactor(c("sex", "risk")).')
        if self.next.kind != "end":
            raise self.expected("'+' or the end of the formula")
        return terms

    def term(self) -> Node:
        if self.next.kind != "name":
            raise self.expected("a term, such as edges")
        return self.atom(0)

    def expression(self, tightness: int, depth: int) -> Node:
        first = self.next
        self.limit(depth)
        if first.kind == "symbol" and first.word in _PREFIX:
            self.at += 1
            left = self.node("operator", first.word, first, [(None, self.expression(_PREFIX[first.word], depth + 1))])
        else:
            left = self.atom(depth)
        while self.next.kind == "symbol" and _INFIX.get(self.next.word, 0) > tightness:
            word = self.next.word
            self.at += 1
            depth += 1  # a chain of operators is as deep a tree as brackets make
            right = self.expression(_INFIX[word] - (word == "^"), depth)
            left = self.node("operator", word, first, [(None, left), (None, right)])
        return left

    def atom(self, depth: int) -> Node:
        first = self.next
        if self.takes("("):
            inner = self.expression(0, depth + 1)
            self.close("')'")
            return inner
        if first.kind not in ("number", "text", "name"):
            raise self.expected("a value")
        self.at += 1
        if first.kind != "name" or not self.takes("("):
            return first
        arguments: list[tuple[str | None, Node]] = []
        while not self.sees(")"):
            keyword = None
            if self.next.kind == "name" and self.sees("=", ahead=1):
                keyword = self.next.word
                self.at += 2
            arguments.append((keyword, self.expression(0, depth + 1)))
            if not self.takes(","):
                break
        self.close("',' or ')'")
        return self.node("call", first.word, first, arguments)

    @property
    def next(self) -> Node:
        return self.tokens[self.at]

    def sees(self, symbol: str, ahead: int = 0) -> bool:
        token = self.tokens[self.at + ahead]
        return token.kind == "symbol" and token.word == symbol

    def takes(self, symbol: str) -> bool:
        seen = self.sees(symbol)
        self.at += seen
        return seen

    def close(self, wanted: str) -> None:
        if not self.takes(")"):
            raise self.expected(wanted)

    def limit(self, depth: int) -> None:
        if depth > MOST_NESTING:
            raise self.next.error(f"Brackets and operators nest at most {MOST_NESTING} deep.")

    def expected(self, wanted: str) -> FormulaError:
        found = "the formula ends" if self.next.kind == "end" else f"found {self.next.text[:30]!r}"
        return self.next.error(f"Expected {wanted}, but {found}.")

    def node(self, kind: str, word: str, first: Node, arguments: list[tuple[str | None, Node]]) -> Node:
        return Node(kind, word, self.source, first.start, self.tokens[self.at - 1].end, tuple(arguments))
