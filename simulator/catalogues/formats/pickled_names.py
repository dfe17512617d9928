"""Read the names that pandas pickles. The opcodes are only listed, so nothing is imported or called."""

import pickletools
from typing import Any

import numpy as np

_SEQUENCES = "LIST", "TUPLE", "TUPLE1", "TUPLE2", "TUPLE3", "DICT", "EMPTY_LIST", "EMPTY_TUPLE", "EMPTY_DICT"
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}


def pickled_value(data: bytes) -> Any:
    """The text, numbers and lists in a pickle. A dict comes as a list of its keys and values in turn.

    Anything else raises a `ValueError`.
    """
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}
    try:
        for code, argument, _ in pickletools.genops(data):
            if code.name == "MARK":
                marks.append(len(stack))
            elif code.name.endswith(("PUT", "MEMOIZE")):
                memo[len(memo) if argument is None else argument] = stack[-1]
            elif code.name.endswith("GET"):
                stack.append(memo[argument])
            elif code.name not in ("PROTO", "FRAME", "STOP"):
                needs = [each.name for each in code.stack_before]
                start = marks.pop() - needs.index("mark") if "mark" in needs else len(stack) - len(needs)
                stack[start:] = [_result(code.name, argument, stack[start:])]
        return stack[-1]
    except (IndexError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"the pickle is malformed: {error}") from None


def pickled_names(data: bytes) -> list[str]:
    names = pickled_value(data)
    if not isinstance(names, list) or any(isinstance(name, list) for name in names):
        raise ValueError("the pickle is not a flat list")
    return [str(name) for name in names]


def _result(code: str, argument: Any, operands: list[Any]) -> Any:
    if code in _SEQUENCES:
        return operands
    if code.startswith(("APPEND", "SETITEM")):
        operands[0].extend(operands[1:])
        return operands[0]
    if code == "STACK_GLOBAL":
        return " ".join(operands)
    if code == "REDUCE":
        return _numpy_value(operands[0].split()[-1], operands[1])
    if code == "BUILD":  # an array's state ends in its items, and a dtype's adds nothing
        return operands[1][-1] if operands[0] == [] else operands[0]
    if operands or (argument is None and code not in _CONSTANTS):
        raise ValueError(f"the pickle holds an object ({code})")
    return _CONSTANTS.get(code, argument)


def _numpy_value(function: str, arguments: list[Any]) -> Any:
    """What the few functions by which NumPy pickles an array or a scalar would give."""
    if function == "encode":
        return arguments[0].encode("latin-1")
    if function == "dtype" and isinstance(arguments[0], str):
        return arguments[0]
    if function == "scalar":
        return np.frombuffer(arguments[1], f"<{arguments[0]}").item()
    if function == "_reconstruct":
        return []
    raise ValueError(f"the pickle calls {function}")
