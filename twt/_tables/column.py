"""A column as text, and errors that point to a line of the file."""

from typing import NamedTuple


class TableError(ValueError):
    """What is wrong with a table and how to fix it. `line` counts from 1."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")


class Column(NamedTuple):
    name: str
    unit: str  # its cells in any rows of units
    cells: list[str]
    lines: list[int]

    def error(self, row: int, problem: str) -> TableError:
        """`problem` continues a sentence whose subject is the cell."""
        cell = f"{self.cells[row]!r:.60}" if self.cells[row] else "the empty cell"
        return TableError(self.lines[row], f"{cell} in column {self.name!r} {problem}")
