"""The constants that a formula's arguments spell out, such as `-c(1, 3)` or `diag(TRUE, 2)`."""

import numpy as np

from jaxepi.network.formula.parser import Node, bind

MOST_VALUES = 10_000

_NAMED: dict[str, float | None] = {
    **dict.fromkeys(["TRUE", "T", "True"], True),
    **dict.fromkeys(["FALSE", "F", "False"], False),
    **dict.fromkeys(["Inf", "inf"], np.inf),
    "NA": None,
}
_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "!=": np.not_equal,
}
_FUNCTIONS: dict[str, np.ufunc] = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt}


def constant(node: Node) -> np.ndarray:
    """A vector or a matrix: of floats, of booleans, or of objects if it holds text or NA (None)."""
    if node.kind == "number":
        return np.array([float(node.word)])
    if node.kind == "text":
        return np.array([node.word], object)
    if node.kind == "name":
        if node.word not in _NAMED:
            raise node.error(f'A formula cannot read variables. Write the value of {node.word}, or "{node.word}".')
        return np.array([_NAMED[node.word]])
    with np.errstate(all="ignore"):
        return _operator(node) if node.kind == "operator" else _call(node)


def numbers(node: Node) -> np.ndarray:
    """Floats, which may be infinite."""
    values = constant(node)
    if values.dtype == object or np.isnan(values).any():
        raise node.error("Expected numbers here.")
    return values.astype(float)


def number(node: Node) -> float:
    """One finite number."""
    values = numbers(node)
    if values.size != 1 or not np.isfinite(values).all():
        raise node.error("Expected one finite number here.")
    return values.item()


def whole_numbers(node: Node, low: int = 0, high: int = MOST_VALUES) -> list[int]:
    """At least one whole number, each from `low` to `high`."""
    values = numbers(node).ravel()
    if not values.size or ((values != np.floor(values)) | (values < low) | (values > high)).any():
        raise node.error(f"Expected whole numbers from {low:,} to {high:,} here.")
    return [int(value) for value in values]


def whole_number(node: Node, low: int = 0) -> int:
    """One whole number from `low` up."""
    number(node)
    return whole_numbers(node, low)[0]


def flag(node: Node | None) -> bool:
    """TRUE or FALSE; an argument that was left out is FALSE."""
    if node is None:
        return False
    values = constant(node)
    if values.size != 1 or values.dtype != bool:
        raise node.error("Expected TRUE or FALSE here.")
    return values.item()


def spelled(value: object) -> str:
    """A value as R writes it in the name of a statistic."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _operator(node: Node) -> np.ndarray:
    if node.word == "~":
        raise node.error("Expected a constant here, not a ~ expression.")
    if node.word == ":":
        first, last = map(number, node.operands)
        return _sequence(node, first, last, 1 if last >= first else -1)
    if node.word not in (*_ARITHMETIC, "!"):
        raise node.error(f"{node.word} is for attributes, after a ~, as in ~age {node.word} 30.")
    operands = [numbers(operand) for operand in node.operands]
    if len(operands) == 1:
        return operands[0] == 0 if node.word == "!" else _ARITHMETIC[node.word](0, operands[0])
    if operands[0].shape != operands[1].shape and 1 not in (operands[0].size, operands[1].size):
        raise node.error(f"The two sides of {node.word} differ in length.")
    return _ARITHMETIC[node.word](*operands)


def _call(node: Node) -> np.ndarray:
    if node.word == "c":
        pieces = [np.zeros(0, bool)]
        for operand in node.operands:
            pieces.append(constant(operand).ravel("F"))
            _limit(node, sum(map(len, pieces)))
        return np.concatenate(pieces)
    if node.word == "I":
        return constant(bind(node, "x", 1)["x"])
    if node.word in _FUNCTIONS:
        return _FUNCTIONS[node.word](numbers(bind(node, "x", 1)["x"]))
    if node.word == "seq":
        given = bind(node, "from to by", 2)
        first, last = number(given["from"]), number(given["to"])
        return _sequence(node, first, last, number(given["by"]) if "by" in given else 1 if last >= first else -1)
    if node.word == "rep":
        given = bind(node, "x times", 2)
        values, times = constant(given["x"]).ravel("F"), whole_number(given["times"])
        _limit(node, values.size * times)
        return np.tile(values, times)
    if node.word == "diag":
        return _diagonal(node)
    if node.word == "matrix":
        return _matrix(node)
    raise node.error(f"A formula cannot call {node.word}. It knows c, I, seq, rep, matrix, diag, log, exp and sqrt.")


def _sequence(node: Node, first: float, last: float, step: float) -> np.ndarray:
    if step == 0 or (last - first) / step < 0:
        raise node.error(f"Steps of {step:g} do not lead from {first:g} to {last:g}.")
    length = np.floor((last - first) / step + 1e-10) + 1
    _limit(node, length)
    return first + step * np.arange(length)


def _diagonal(node: Node) -> np.ndarray:
    given = bind(node, "x nrow ncol", 1)
    values = constant(given["x"]).ravel()
    if values.dtype == object or not values.size:
        raise node.error("diag takes numbers, or TRUE and FALSE.")
    if "nrow" in given:
        size = whole_number(given["nrow"], 1)
    elif values.size == 1:
        size, values = whole_number(given["x"], 1), np.ones(1)
    else:
        size = values.size
    if "ncol" in given and whole_number(given["ncol"]) != size:
        raise node.error("The matrix must be square.")
    _limit(node, size * size)
    return np.diag(np.resize(values, size))


def _matrix(node: Node) -> np.ndarray:
    given = bind(node, "data nrow ncol byrow", 1)
    values = constant(given["data"]).ravel("F")
    rows, columns = (whole_number(given[name], 1) if name in given else 0 for name in ("nrow", "ncol"))
    rows = rows or -(-values.size // (columns or 1))
    columns = columns or -(-values.size // (rows or 1))
    _limit(node, rows * columns)
    if not values.size or rows * columns % values.size:
        raise node.error(f"{values.size} values do not fill a matrix of {rows} by {columns}.")
    return np.resize(values, rows * columns).reshape((rows, columns), order="C" if flag(given.get("byrow")) else "F")


def _limit(node: Node, length: float) -> None:
    if not length <= MOST_VALUES:
        raise node.error(f"A vector in a formula has at most {MOST_VALUES:,} values.")
