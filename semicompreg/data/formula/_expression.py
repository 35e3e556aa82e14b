"""Which columns a piece of a formula uses, and how."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple, cast

from semicompreg._util._exceptions import DataError
from semicompreg.data.frames._columns import ReadAs
from semicompreg.data.frames._text import Names, clean_label, even_spaces

STRINGS_AND_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)""")

AS_NUMBER = "_as_number"

#: Functions whose purpose is to handle missing values. Anywhere else a missing value makes the
#: row missing, or else `status == 2` would turn "unknown" into "no".
_HANDLES_MISSING = frozenset(
    {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "isfinite", "nan_to_num"}
    | {"combine_first", "fmin", "fmax"}
)

#: Methods of a column whose arguments are some of its labels.
_TAKES_LABELS = frozenset({"isin", "eq", "ne", "map", "replace", "fillna"})


class Use(NamedTuple):
    """One appearance of a name."""

    name: str
    identifier: str  # what stands for it in the code
    reading: ReadAs
    required: bool  # whether a missing value makes the row missing
    multiplied: bool  # whether integers could overflow


@dataclass
class Expression:
    """Python code in which each quoted or dotted column name has become an identifier."""

    text: str
    code: str = ""
    uses: list[Use] = field(default_factory=list)
    functions: set[str] = field(default_factory=set)
    #: The names whose values are compared with a column's labels.
    compared: set[str] = field(default_factory=set)

    @property
    def is_name(self) -> bool:
        return self.code.isidentifier() and bool(self.uses)

    @property
    def names(self) -> set[str]:
        return {use.name for use in self.uses}

    @classmethod
    def of_name(cls, name: str, columns: Iterable[Hashable]) -> "Expression":
        name = Names.of(columns).spelling(name)
        use = Use(name, identifier="_column", reading="either", required=True, multiplied=False)
        return cls(text=name, code="_column", uses=[use])

    @classmethod
    def parse(cls, text: str, columns: Iterable[Hashable]) -> "Expression":
        expression = cls(text)
        reader = _Reader(expression, columns)
        tree = reader.read(parse_python(text), reading="either", required=True, multiplied=False)
        expression.code = ast.unparse(tree)
        if expression.is_name:
            expression.text = expression.uses[0].name
        return expression


def quote_backticks(text: str) -> str:
    """`a name` becomes Q('a name')."""

    def rewritten(match: re.Match[str]) -> str:
        quoted = match[0]
        return f"Q({quoted[1:-1]!r})" if quoted.startswith("`") else quoted

    return STRINGS_AND_BACKTICKS.sub(rewritten, text)


def parse_python(text: str) -> ast.expr:
    try:
        return ast.parse(f"({quote_backticks(text)})", mode="eval").body
    except SyntaxError as error:
        quote = " Put a column name that has spaces or symbols between backticks."
        cure = keyword_hint(text) or quote
        raise DataError(f"Cannot read {text.strip()!r}: {error.msg}.{cure}") from None


def keyword_hint(text: str) -> str:
    """Advice to add to an error if a keyword of Python stands where a column would, or nothing."""
    operand = r"(?:^|[(,+*/:-])\s*([A-Za-z]+)\s*(?=$|[),+*/:=<>-])"
    code = STRINGS_AND_BACKTICKS.sub("x", re.sub(r"`(\w+)`", r"\1", text))
    for word in re.findall(operand, code):
        if keyword.iskeyword(word) and word not in ("True", "False", "None"):
            cure = f"Rename that column, or in the response write `{word}`."
            return f" {word} is a keyword of Python. {cure}"
    return ""


class _Reader:
    """Goes through a syntax tree, and fills in an expression's uses and functions."""

    def __init__(self, expression: Expression, columns: Iterable[Hashable]) -> None:
        self._expression = expression
        self._names = Names.of(columns)
        names = [name for name in self._names if isinstance(name, str)]
        # Python normalises identifiers, which changes a micro sign or a combining accent.
        self._columns = {unicodedata.normalize("NFKC", name): name for name in names}
        self._columns.update({name: name for name in names})

    def read(self, node: object, reading: ReadAs, required: bool, multiplied: bool) -> Any:
        """The node with identifiers for its columns. The other arguments are as in ``Use``."""
        if not isinstance(node, ast.AST):
            return node
        name = self._name_of(node)
        if name is not None:
            uses = self._expression.uses
            identifier = node.id if isinstance(node, ast.Name) else f"_column_{len(uses)}"
            uses.append(Use(name, identifier, reading, required, multiplied))
            return ast.Name(identifier, getattr(node, "ctx", ast.Load()))
        function = _function_name(node)
        self._clean_text(node)
        required = required and function not in _HANDLES_MISSING
        multiplied = multiplied or isinstance(getattr(node, "op", None), ast.Mult | ast.Pow)
        textual = function in ("C", "strata") or getattr(node, "attr", "") == "str"
        inner: ReadAs = "text" if textual or _meets_text(node) else "computed"
        for key, child in ast.iter_fields(node):
            if key == "func" and isinstance(child, ast.Name):
                self._expression.functions.add(child.id)
            elif key == "func" and isinstance(child, ast.Attribute):
                child.value = self.read(child.value, inner, required, multiplied)
            elif isinstance(child, list):
                is_where = function == "where" and key == "args" and len(child) == 3
                for j, element in enumerate(child):
                    # where() passes on only the branch that it picks, missing or not.
                    is_branch = is_where and j > 0
                    child[j] = self.read(element, inner, required and not is_branch, multiplied)
            else:
                setattr(node, key, self.read(child, inner, required, multiplied))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            # NumPy adds two conditions as "or", where a count is meant.
            node.left = ast.Call(ast.Name(AS_NUMBER, ast.Load()), [node.left], [])
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise DataError(f"In {self._expression.text}, ^ is not a power. Write ** instead.")
        return node

    def _clean_text(self, node: ast.AST) -> None:
        """Clean the text constants among the node's operands, as the columns have been cleaned.

        Those that stand for whole labels of a column are cleaned as labels. Any others, which may
        be parts of labels, only have their spaces made ordinary.
        """
        labels: list[ast.expr] = []
        operands: list[ast.expr] = []
        match node:
            case ast.Compare(left=left, comparators=others):
                operands = [left, *others]
                if any(self._name_of(operand) in self._names for operand in operands):
                    labels = operands
            case ast.Call(func=ast.Attribute(value=owner, attr=method), args=operands):
                if method in _TAKES_LABELS and self._name_of(owner) in self._names:
                    labels = operands
                elif method == "isin":  # as in np.isin(column, labels)
                    labels = operands[1:]
        for operand in labels:
            if isinstance(operand, ast.Name):
                self._expression.compared.add(operand.id)
        for constant in _constants(operands):
            if isinstance(constant.value, str):
                constant.value = even_spaces(constant.value)
        for constant in _constants(labels):
            constant.value = cast(str, clean_label(constant.value))

    def _name_of(self, node: ast.AST) -> str | None:
        """The name of the column or the variable that the node stands for, if it is one."""
        match node:
            case ast.Name(id=name):
                return self._columns.get(name) or self._names.spelling(name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return self._names.spelling(name)
            case ast.Call(func=ast.Name(id="onset"), args=[], keywords=[]):
                return self._columns.get("onset()")
            case ast.Attribute():  # R users have columns such as rec.s
                return self._columns.get(ast.unparse(node))
        return None


def _function_name(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)


def _meets_text(node: ast.AST) -> bool:
    """Whether the node compares its operands with text, as in x == "1" or x.isin(["1"])."""
    if not isinstance(node, ast.Compare | ast.Call):
        return False
    operands = node.args if isinstance(node, ast.Call) else [node.left, *node.comparators]
    return any(isinstance(constant.value, str | bytes) for constant in _constants(operands))


def _constants(nodes: Iterable[ast.expr | None]) -> Iterator[ast.Constant]:
    """The constants among the nodes, in their lists, tuples and sets, and among their keys."""
    for node in nodes:
        if isinstance(node, ast.Constant):
            yield node
        yield from _constants(getattr(node, "elts", None) or getattr(node, "keys", []))


def top_level(text: str) -> str:
    """The text with each quote masked by underscores, and each bracket by hash signs."""
    without_quotes = STRINGS_AND_BACKTICKS.sub(lambda match: "_" * len(match[0]), text)
    shown = []
    depth = 0
    for character in without_quotes:
        if character in "([{":
            depth += 1
        shown.append("#" if depth else character)
        if character in ")]}":
            depth -= 1
    return "".join(shown)


def split_outside(text: str, separator: str) -> list[str]:
    """Split at the separator wherever it is outside brackets and quotes."""
    cuts = [j for j, character in enumerate(top_level(text)) if character == separator]
    return [text[cut + 1 : end].strip() for cut, end in pairwise([-1, *cuts, len(text)])]
