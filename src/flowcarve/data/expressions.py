"""One expression in a formula, such as `log(dose)` or `I(age > 50 & smoker)`.

An expression is run as Python, but its operators mean what they do in R. A column's name is never
run: before the text is parsed, it is replaced by an alias such as `_column0_`.

`Expression.parse` translates the text into Python. `Expression.evaluate` then rewrites its syntax
tree for R's rules and for value labels, and has formulaic run it.

Value labels come from Stata, SPSS or SAS. A labelled column holds codes, such as 1, with labels,
such as "male". An expression may use either, so `sex == 1` and `sex == "male"` mean the same.
"""

import ast
import keyword
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.errors import FlowcarveError

# A name in backticks, or a quoted string.
LITERAL = r"""`[^`]*`|"[^"]*"|'[^']*'"""
# A piece of text that may need translating: a literal, one of R's operators, or a word.
PIECE = re.compile(rf"{LITERAL}|%\w*/?%|&&?|\|\|?|!(?!=)|\^|(?<![\w.)\]])[\w.]+")
# What may follow ^ if it is surely a power: a number, or arithmetic on numbers in brackets.
EXPONENT = re.compile(r"\s*(?:-?\s*\.?\d|\([-+*/\d.\s]+\))")
ALIAS = re.compile(r"_column(\d+)_")
# Python's words bind as loosely as R's signs do. Its own & and | bind more tightly than a > b.
IN_PYTHON = {
    "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "^": "**",
    "TRUE": "True", "FALSE": "False", "factor": "C", "as.factor": "C",
}  # fmt: skip
# What to write for the functions and operators of R that have no equivalent here.
INSTEAD = {
    "%in%": 'x.isin(["a", "b"])',
    "%%": "x % 2",
    "%/%": "x // 2",
    "relevel": 'C(x, contr.treatment("base"))',
    "i": "treated:C(year, contr.treatment(2004))",
    "ns": "cr(x, df=3)",
    "cut": "C(np.digitize(x, [10, 20]))",
    "as.numeric": "I(1 * x)",
}
# Functions that add to formulaic's own, or replace them: its exp10 is x**10, and not 10**x.
FUNCTIONS = {
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
    "exp10": lambda x: 10.0**x,
    "offset": np.asarray,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "rep": np.tile,
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.std(x, ddof=1),
}


@dataclass(frozen=True)
class Variable:
    """A column as an expression sees it.

    The values and the levels differ only for a labelled column.

    Attributes:
        values: What the column stands for in a calculation or a comparison.
        levels: What it stands for by itself, or in C().
        value_of: Maps each other spelling of a value, such as its label, to that value.
        level_of: Maps each other spelling of a level, such as its code, to that level.
    """

    values: pd.Series
    levels: pd.Series
    value_of: Mapping[Any, Any] = field(default_factory=dict)
    level_of: Mapping[Any, Any] = field(default_factory=dict)


@dataclass
class Learned:
    """What an expression learnt from the data, such as knots and medians, for use on new rows.

    Attributes:
        transforms: The state of formulaic's transforms, such as a spline's knots.
        summaries: The result of each call that summarised the data, by the number of the call.
        is_done: Whether the expression has been evaluated once, which fixes the summaries.
    """

    transforms: dict[str, Any] = field(default_factory=dict)
    summaries: dict[int, Any] = field(default_factory=dict)
    is_done: bool = False


@dataclass(frozen=True)
class Expression:
    """A parsed expression.

    Attributes:
        code: Python, in which `_column0_` stands for the first of the `columns`, and so on.
        columns: The names of the columns that it uses.
    """

    code: str
    columns: tuple[str, ...]

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """Return the expression that is just this column."""
        return cls("_column0_", (name,))

    @classmethod
    def parse(cls, text: str, names: Collection[str]) -> "Expression":
        """Return the expression that a text spells, in which these `names` are columns."""
        columns: list[str] = []

        def alias(name: str) -> str:
            if name not in names:
                raise FlowcarveError(f"The formula names {name!r}, which is not a column.")
            if name not in columns:
                columns.append(name)
            return f"_column{columns.index(name)}_"

        def translate(match: re.Match[str]) -> str:
            piece = match[0]
            rest = text[match.end() :].lstrip()
            if piece.startswith("`"):
                return alias(piece[1:-1])
            name = _column_in(piece, rest, names)
            if name:
                return alias(name) + piece[len(name) :]
            _check_piece(piece, rest, text)
            return IN_PYTHON.get(piece, piece)

        code = PIECE.sub(translate, text).strip()
        try:
            tree = ast.parse(code, mode="eval")
        except (SyntaxError, ValueError) as error:
            reason = getattr(error, "msg", error)
            raise FlowcarveError(f"The formula cannot be read at {text!r}: {reason}.") from None
        return cls(ast.unparse(_WithSigns().visit(tree)), tuple(columns))

    @property
    def name(self) -> str:
        """Return a column's own name, or else the expression as Python writes it."""
        if self.column is not None:
            return self.column
        return ALIAS.sub(lambda match: _quoted(self.columns[int(match[1])]), self.code)

    @property
    def column(self) -> str | None:
        """Return the column's name if the expression is just a column, and otherwise None."""
        return self.columns[0] if ALIAS.fullmatch(self.code) else None

    @property
    def function(self) -> str | None:
        """Return the function's name if the expression is one call, and otherwise None."""
        node = self._tree()
        return ast.unparse(node.func) if isinstance(node, ast.Call) else None

    def arguments(self) -> list[tuple[str | None, "Expression"]]:
        """Return each argument of a call, with its keyword if it has one."""
        node = self._tree()
        assert isinstance(node, ast.Call)
        pairs: list[tuple[str | None, ast.expr]] = [(None, value) for value in node.args]
        pairs += [(named.arg, named.value) for named in node.keywords]
        return [(name, self._part(value)) for name, value in pairs]

    @property
    def factor_of(self) -> str | None:
        """Return the column's name if the expression is C() of a column, and otherwise None."""
        arguments = self.arguments() if self.function == "C" else []
        return arguments[0][1].column if arguments else None

    @property
    def summands(self) -> list["Expression"]:
        """Return the parts that are added outside any call, or else just the expression."""
        node = self._tree()
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return [*self._part(node.left).summands, self._part(node.right)]
        return [self]

    @property
    def has_a_sum(self) -> bool:
        """Return whether the expression adds anything outside a call."""
        node = self._tree()
        if not isinstance(node, ast.BinOp | ast.Compare):
            return False
        sides = (side for side in ast.iter_child_nodes(node) if isinstance(side, ast.expr))
        return len(self.summands) > 1 or any(self._part(side).has_a_sum for side in sides)

    def evaluate(self, variables: Mapping[str, Variable], fitted: Learned) -> Any:
        """Return the expression's values. The first call fills `fitted`, and later ones use it."""
        from formulaic import ModelSpec  # only formulas need it
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        if self.column is not None:
            return variables[self.column].levels
        by_alias = {f"_column{k}_": variables[name] for k, name in enumerate(self.columns)}
        rows = len(variables[self.columns[0]].values) if self.columns else 0

        def summary(key: int, value: Any) -> Any:
            """Return a call's result, or the summary that the same call gave on the fitted data."""
            # A result without a value for each row is a summary, as that of median(x) is.
            is_short = isinstance(value, np.ndarray | pd.Series) and value.shape[:1] != (rows,)
            if not fitted.is_done and (is_short or isinstance(value, Number | np.generic | str)):
                fitted.summaries[key] = value
            return fitted.summaries.get(key, value)

        namespace = {
            **TRANSFORMS,
            **FUNCTIONS,
            "_summary": summary,
            "_number": _number,
            "_true": _true,
            "_known": _known,
        }
        namespace |= {alias: variable.values for alias, variable in by_alias.items()}
        namespace |= {f"{alias}levels": variable.levels for alias, variable in by_alias.items()}
        with_labels = _WithLabels(by_alias, self).visit(self._tree())
        code = ast.unparse(_AsInR().visit(with_labels))
        values = stateful_eval(code, namespace, {}, fitted.transforms, ModelSpec(formula=[]))
        fitted.is_done = True
        return values

    def _tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    def _part(self, node: ast.expr) -> "Expression":
        """Return a node of the tree as an expression, with its aliases numbered from 0 again."""
        code = ast.unparse(node)
        used = list(dict.fromkeys(map(int, ALIAS.findall(code))))
        code = ALIAS.sub(lambda match: f"_column{used.index(int(match[1]))}_", code)
        return Expression(code, tuple(self.columns[k] for k in used))


def _column_in(word: str, rest: str, names: Collection[str]) -> str | None:
    """Return the column that a word starts with, as "blood.sugar.mean" does with "blood.sugar"."""
    if re.fullmatch(r"[\d.]+", word) or re.match(r"=(?!=)", rest):  # a number, or a keyword
        return None
    parts = word.split(".")
    longest = len(parts)
    if rest.startswith("("):  # the last part is a function, and not a column
        longest -= 1
    starts = (".".join(parts[:count]) for count in range(longest, 0, -1))
    # In np.log or contr.treatment, the first part is a module even if a column has its name.
    modules = ("np", "contr") if len(parts) > 1 else ()
    return next((name for name in starts if name and name in names and name not in modules), None)


def _check_piece(piece: str, rest: str, text: str) -> None:
    """Refuse R's syntax that has no equivalent here, or an unclear ^. `rest` follows the piece."""
    if piece in INSTEAD and (piece.startswith("%") or rest.startswith("(")):
        raise FlowcarveError(f"A formula has no {piece}. Write {INSTEAD[piece]}, in {text!r}.")
    if piece == "^" and not EXPONENT.match(rest):
        raise FlowcarveError(
            f"In {text!r}, ^ could be a power or exclusive or. Write ** or != for it."
        )


def _quoted(name: str) -> str:
    """Return a column's name, in backticks unless it is a valid Python name."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _number(value: Any) -> Any:
    """Return booleans as 0 and 1, for arithmetic. NumPy would add two booleans by "or"."""
    return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value


def _true(value: Any) -> Any:
    """Return where a value counts as true, which is wherever it is not 0."""
    return value != 0


def _known(value: Any) -> Any:
    """Return the value, unless any of it is missing: a comparison would turn that into False."""
    if np.any(pd.isna(getattr(value, "__wrapped__", value))):
        raise ValueError("it compares a value that is missing, or undefined in some row")
    return value


def _called(function: str, *arguments: ast.expr) -> ast.Call:
    """Return the syntax tree of a call of this function."""
    return ast.Call(ast.Name(function), list(arguments), [])


class _WithSigns(ast.NodeTransformer):
    """Turns "and", "or" and "not" into &, | and ~, which then get the brackets that they need.

    So R's `a > 0 & b > 0`, which was parsed as `a > 0 and b > 0`, becomes `(a > 0) & (b > 0)`.
    """

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        result, *others = map(self.visit, node.values)
        for other in others:
            result = ast.BinOp(result, sign, other)
        return result

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        sign = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(sign, self.visit(node.operand))


class _AsInR(ast.NodeTransformer):
    """Makes the logical signs take any numbers, and arithmetic take booleans.

    It also marks each call, so that a summary of the data, such as a median, serves for new rows.

    For example, `x > median(x)` becomes `_known(x) > _known(_summary(1, median(x)))`, where 1 is
    the number of the call.
    """

    calls = 0

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        is_logical = isinstance(node.op, ast.BitAnd | ast.BitOr)
        if is_logical and any(isinstance(side, ast.Constant) for side in (node.left, node.right)):
            raise FlowcarveError(
                "In a formula, & and | join two conditions, as in (x == 1) | (x == 2), and not a "
                "condition and a constant."
            )
        function = "_true" if is_logical else "_number"
        left, right = (_called(function, self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        function = "_true" if isinstance(node.op, ast.Invert) else "_number"
        return ast.UnaryOp(node.op, _called(function, self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        left, *others = (_called("_known", self.visit(s)) for s in (node.left, *node.comparators))
        return ast.Compare(left, node.ops, list(others))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        self.calls += 1
        return _called("_summary", ast.Constant(self.calls), node)


class _WithLabels(ast.NodeTransformer):
    """Lets a constant beside a column be any spelling of its value: a code, or a label."""

    def __init__(self, variables: Mapping[str, Variable], expression: Expression) -> None:
        self.variables = variables
        self.expression = expression

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        compared = [variable for variable in map(self._variable, sides) if variable]
        if len(compared) == 1:
            for side in sides:
                self._respell(side, compared[0].value_of, compared[0])
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        arguments = [*node.args, *(named.value for named in node.keywords)]
        function = node.func
        if isinstance(function, ast.Attribute) and function.attr in ("isin", "eq", "ne", "between"):
            variable = self._variable(function.value)
            if variable:
                for argument in arguments:
                    self._respell(argument, variable.value_of, variable)
        elif ast.unparse(function) == "C" and node.args and self._variable(node.args[0]):
            alias = ast.unparse(node.args[0])
            node.args[0] = ast.Name(f"{alias}levels")
            for argument in arguments[1:]:  # such as contr.treatment(2), or levels=[2, 1]
                for constant in ast.walk(argument):
                    if isinstance(constant, ast.Constant):
                        self._respell(constant, self.variables[alias].level_of)
        return node

    def _variable(self, node: ast.AST) -> Variable | None:
        """Return the variable that a node names, or None if it names none."""
        return self.variables.get(node.id) if isinstance(node, ast.Name) else None

    def _respell(
        self, node: ast.AST, spellings: Mapping[Any, Any], checked: Variable | None = None
    ) -> None:
        """Replace a constant, or each in a list, by its entry in `spellings` if it has one.

        The tree is changed in place. If the column `checked` is numeric, text that remains is
        refused.
        """
        for part in node.elts if isinstance(node, ast.List | ast.Tuple) else [node]:
            if not isinstance(part, ast.Constant) or isinstance(part.value, bool):
                continue
            value = spellings.get(part.value, part.value)
            part.value = value.item() if isinstance(value, np.generic) else value
            is_numeric = checked is not None and checked.values.dtype.kind in "fiu"
            if is_numeric and isinstance(part.value, str):
                labels = ", ".join(repr(key) for key in list(spellings)[:20])
                remedy = (
                    f"Use a code, or one of the labels: {labels}." if labels else "Use a number."
                )
                raise FlowcarveError(
                    f"{self.expression.name} compares numbers with the text {part.value!r}. "
                    + remedy
                )
