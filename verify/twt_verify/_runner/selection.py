"""The expressions of `select` and `-k`, which read as pytest's do."""

import ast
import re
from collections.abc import Callable


def parse(expression: str, option: str) -> Callable[[str], bool]:
    """Words match any part of a name, ignoring case, and combine with and, or, not and brackets."""
    # Each word becomes a call, since Python would join two strings in a row.
    quoted = re.sub(
        r"[^\s()]+",
        lambda m: m[0] if m[0] in ("and", "or", "not") else repr(m[0]) + "()",
        expression,
    )
    wrong = ValueError(
        f"Cannot read {option} {expression!r}. Join words with and, or, not and brackets."
    )
    try:
        tree = ast.parse(quoted.strip() or "''()", mode="eval").body
    except SyntaxError:
        raise wrong from None

    def matches(node: ast.expr, name: str) -> bool:
        match node:
            case ast.Call(func=ast.Constant(value=str(word)), args=[]):
                return word.lower() in name.lower()
            case ast.UnaryOp(op=ast.Not()):
                return not matches(node.operand, name)
            case ast.BoolOp():
                combine = all if isinstance(node.op, ast.And) else any
                return combine([matches(part, name) for part in node.values])
        raise wrong

    matches(tree, "")
    return lambda name: matches(tree, name)
