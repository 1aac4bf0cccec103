"""The tables of a PYPOWER `.py` case, read from its syntax tree. None of it is executed.

As in a `.m` file, a statement that cannot be evaluated leaves its target unknown. Python shares arrays between names,
so a statement that might change one in place stops the reading.
"""

import ast
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gridconsensus.errors import InputError
from gridconsensus.readers.cases import limits
from gridconsensus.readers.cases.faults import UnevaluableError, UnreadableError
from gridconsensus.readers.cases.py_values import FUNCTIONS, Values, called_name
from gridconsensus.readers.cases.tables import NEEDED_FIELDS, VERSION_1_OUTPUTS, Tables, plain_fields
from gridconsensus.readers.text import read_text, with_plain_spaces

_READ_ONLY_CALLS = {*FUNCTIONS, "print", "range", "int", "str", "sum", "min", "max", "format", "savecase", "savemat"}
_RUNS_CODE = {"exec", "eval", "globals", "locals", "vars"}
_FAILURES = (UnevaluableError, ArithmeticError, LookupError, TypeError, ValueError)


def read_py_file(path: Path) -> Tables:
    text = with_plain_spaces(read_text(path, limits.PYTHON_BYTES))
    try:
        with warnings.catch_warnings(action="ignore"):  # such as of an odd escape in a docstring
            module = ast.parse(text)
        return Tables(str(path), _Program().case_of(module, path.stem))
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not Python 3: {error.msg}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"{path}: it is nested too deeply") from None
    except (UnreadableError, UnevaluableError) as error:
        origin = getattr(error, "origin", None)
        place = f"{path}, line {error.position}" if error.position else path
        raise InputError(f"{place}: {error}" + (f" (line {origin.position}: {origin})" if origin else "")) from None


class _Program:
    """The position in an error is a line number."""

    def __init__(self) -> None:
        self._variables: dict[str, Any] = {}
        self._values = Values(self._variables)

    def case_of(self, module: ast.Module, name: str) -> dict[str, object]:
        self._run(module.body)
        function = _case_function(module, name)
        case = self._run(function.body) if function else self._variables.get("ppc", self._variables.get("mpc"))
        if isinstance(case, list):  # format 1 returns the tables in order, with or without areas
            names = [name for name in VERSION_1_OUTPUTS if name != "areas" or len(case) != 5]
            case = dict(zip(names, case, strict=False))
        if isinstance(case, UnevaluableError):
            raise case
        if not isinstance(case, dict):
            raise UnreadableError(
                "this is not a PYPOWER case: no function returns a dict of tables, and none is named ppc"
            )
        for field, value in case.items():
            if field in NEEDED_FIELDS and isinstance(value, UnevaluableError):
                raise value
            self._values.size_of(value)
        return plain_fields({field: None if isinstance(v, UnevaluableError) else v for field, v in case.items()})

    def _run(self, statements: list[ast.stmt]) -> Any:
        """What they return."""
        for statement in statements:
            try:
                if isinstance(statement, ast.Return) and statement.value:
                    return self._evaluated(statement.value)
                self._apply(statement)
            except UnreadableError as error:
                error.position = error.position or statement.lineno
                raise
        return None

    def _evaluated(self, node: ast.expr) -> Any:
        try:
            return self._values.of(node)
        except _FAILURES as error:
            failure = _as_failure(error, node.lineno)
        self._check_calls(node)
        if isinstance(node, ast.Dict) and all(isinstance(key, ast.Constant) for key in node.keys):
            return {
                getattr(key, "value", None): self._evaluated(v) for key, v in zip(node.keys, node.values, strict=True)
            }
        return failure

    def _apply(self, statement: ast.stmt) -> None:
        try:
            match statement:
                case ast.Import() | ast.ImportFrom() | ast.FunctionDef() | ast.ClassDef():
                    pass
                case ast.If(test=ast.Compare(left=ast.Name(id="__name__"))):
                    pass
                case (
                    ast.Assign(targets=[target], value=value) | ast.AnnAssign(target=target, value=ast.expr() as value)
                ):
                    self._store(target, self._evaluated(value))
                case ast.AugAssign(target=target, op=operator, value=value):
                    old = self._values.of(target)
                    new = self._values.combined(operator, old, self._values.of(value))
                    if isinstance(old, np.ndarray):
                        old[...] = new
                    self._store(target, old if isinstance(old, np.ndarray) else new)
                case _:
                    raise UnevaluableError(
                        f"a statement of the kind {type(statement).__name__.lower()} is not supported"
                    )
        except _FAILURES as error:
            self._pass_over(statement, _as_failure(error, statement.lineno))

    def _store(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self._variables[target.id] = value
        elif isinstance(target, ast.Subscript):
            owner = self._values.of(target.value)
            if not isinstance(owner, dict) and isinstance(value, UnevaluableError):
                raise value
            owner[self._values.index(target.slice, owner)] = (
                self._values.array(value) if isinstance(owner, np.ndarray) else value
            )
        elif isinstance(target, ast.Tuple) and isinstance(value, list):
            for part, item in zip(target.elts, value, strict=True):
                self._store(part, item)
        else:
            raise UnevaluableError("this assignment is not supported")

    def _pass_over(self, statement: ast.stmt, failure: UnevaluableError) -> None:
        self._check_calls(statement)
        for node in ast.walk(statement):
            if isinstance(node, ast.Return):
                raise failure
            if (
                isinstance(node, ast.AugAssign)
                and isinstance(node.target, ast.Name)
                and self._may_hold_a_table(node.target)
            ):
                raise failure
        for node in ast.walk(statement):
            if isinstance(node, ast.Subscript | ast.Attribute) and not isinstance(node.ctx, ast.Load):
                self._forget_field(node, failure)
            elif isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
                self._variables[node.id] = failure

    def _forget_field(self, target: ast.expr, failure: UnevaluableError) -> None:
        """Only a named field of a dict is surely no other name for a table."""
        key = None
        while isinstance(target, ast.Subscript):
            key, target = target.slice, target.value
        owner = self._variables.get(target.id) if isinstance(target, ast.Name) else None
        if not (isinstance(owner, dict) and isinstance(key, ast.Constant)):
            raise failure
        owner[key.value] = failure

    def _check_calls(self, tree: ast.AST) -> None:
        own_names = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and not isinstance(n.ctx, ast.Load)}
        for call in ast.walk(tree):
            if not isinstance(call, ast.Call) or (name := called_name(call)) in _READ_ONLY_CALLS:
                continue
            given = [node for node in ast.walk(call) if isinstance(node, ast.Name)]
            if name in _RUNS_CODE or any(
                node.id in own_names or (node.id in self._variables and self._may_hold_a_table(node)) for node in given
            ):
                raise UnreadableError(f"{name} could change the case, and no code is executed", call.lineno)

    def _may_hold_a_table(self, name: ast.Name) -> bool:
        return not isinstance(self._variables.get(name.id), float | str)


def _case_function(module: ast.Module, name: str) -> ast.FunctionDef | None:
    """PYPOWER calls the function that is named after the file; a renamed file has only its one function to go by."""
    functions = [node for node in module.body if isinstance(node, ast.FunctionDef)]
    named = [function for function in functions if function.name == name]
    found = named or [function for function in functions if "case" in function.name.lower()] or functions
    if len(found) > 1:
        raise UnreadableError(f"it defines several functions, and none is named {name} after the file")
    return found[0] if found else None


def _as_failure(error: Exception, line: int) -> UnevaluableError:
    failure = error if isinstance(error, UnevaluableError) else UnevaluableError(f"cannot be evaluated: {error}"[:150])
    failure.position = failure.position or line
    return failure.with_traceback(None)
