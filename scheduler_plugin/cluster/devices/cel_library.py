"""The CEL library's environment, with the functions that Kubernetes adds. Only `cel_process` loads it."""

from collections.abc import Callable
from typing import Any

import re2
from cel_expr_python import cel
from cel_expr_python.ext import ext_bindings, ext_optional, ext_strings

from scheduler_plugin.cluster.devices.cel_values import (
    amount_of,
    as_integer,
    compare,
    from_amount,
    precedence,
    quantity,
    version,
)

_T = cel.Type
_BOOL, _INT, _TEXT, _TAGGED, _ANY, _LIST = _T.BOOL, _T.INT, _T.STRING, _T.BYTES, _T.DYN, _T.List(_T.DYN)
_OPERANDS = [_TAGGED, _TAGGED], [_TAGGED, _INT]
_QUIET = re2.Options()
_QUIET.log_errors = False


def _succeeds(function: Callable[..., object]) -> Callable[..., bool]:
    def test(*arguments: object) -> bool:
        try:
            function(*arguments)
        except ValueError:
            return False
        return True

    return test


def _contains(whole: list[Any], part: list[Any]) -> bool:
    return all(each in whole for each in part)


def _positions(items: list[Any], item: Any) -> list[int]:
    return [index for index, each in enumerate(items) if each == item] or [-1]


def _find_all(text: str, pattern: str, most: int = -1) -> list[str]:
    """With RE2, as Kubernetes does. Python's own engine can take exponential time."""
    try:
        found = [each.group() for each in re2.finditer(pattern, text, _QUIET)]
    except re2.error:
        raise ValueError("illegal regex") from None
    return found if most < 0 else found[:most]


# The name, with a dot before a method's; the result; the parameters; and the function.
_FUNCTIONS: list[tuple[str, cel.Type, list[cel.Type], Callable[..., Any]]] = [
    ("quantity", _TAGGED, [_TEXT], quantity),
    ("isQuantity", _BOOL, [_TEXT], _succeeds(quantity)),
    *[(name, _INT, [_TAGGED], lambda it: (amount_of(it) > 0) - (amount_of(it) < 0)) for name in ("sign", ".sign")],
    (".asInteger", _INT, [_TAGGED], as_integer),
    (".isInteger", _BOOL, [_TAGGED], _succeeds(as_integer)),
    (".asApproximateFloat", _T.DOUBLE, [_TAGGED], lambda it: float(amount_of(it))),
    *[(".add", _TAGGED, given, lambda a, b: from_amount(amount_of(a) + amount_of(b))) for given in _OPERANDS],
    *[(".sub", _TAGGED, given, lambda a, b: from_amount(amount_of(a) - amount_of(b))) for given in _OPERANDS],
    *[("semver", _TAGGED, given, version) for given in ([_TEXT], [_TEXT, _BOOL])],
    *[("isSemver", _BOOL, given, _succeeds(version)) for given in ([_TEXT], [_TEXT, _BOOL])],
    (".major", _INT, [_TAGGED], lambda it: precedence(it)[0]),
    (".minor", _INT, [_TAGGED], lambda it: precedence(it)[1]),
    (".patch", _INT, [_TAGGED], lambda it: precedence(it)[2]),
    (".compareTo", _INT, [_TAGGED, _TAGGED], compare),
    (".isGreaterThan", _BOOL, [_TAGGED, _TAGGED], lambda a, b: compare(a, b) > 0),
    (".isLessThan", _BOOL, [_TAGGED, _TAGGED], lambda a, b: compare(a, b) < 0),
    ("sets.contains", _BOOL, [_LIST, _LIST], _contains),
    ("sets.equivalent", _BOOL, [_LIST, _LIST], lambda a, b: _contains(a, b) and _contains(b, a)),
    ("sets.intersects", _BOOL, [_LIST, _LIST], lambda a, b: any(each in a for each in b)),
    (".find", _TEXT, [_TEXT, _TEXT], lambda text, pattern: "".join(_find_all(text, pattern, 1))),
    *[(".findAll", _T.List(_TEXT), given, _find_all) for given in ([_TEXT, _TEXT], [_TEXT, _TEXT, _INT])],
    (".sum", _ANY, [_LIST], sum),
    (".min", _ANY, [_LIST], min),
    (".max", _ANY, [_LIST], max),
    (".isSorted", _BOOL, [_LIST], lambda items: items == sorted(items)),
    (".indexOf", _INT, [_LIST, _ANY], lambda items, item: _positions(items, item)[0]),
    (".lastIndexOf", _INT, [_LIST, _ANY], lambda items, item: _positions(items, item)[-1]),
]


def _environment() -> cel.Env:
    overloads: dict[str, list[cel.Overload]] = {}
    for index, (name, result, parameters, function) in enumerate(_FUNCTIONS):
        overload = cel.Overload(f"kubernetes_{index}", result, parameters, is_member=name[0] == ".", impl=function)
        overloads.setdefault(name.removeprefix("."), []).append(overload)
    ours = cel.CelExtension("kubernetes", [cel.FunctionDecl(name, each) for name, each in overloads.items()])
    extensions = [ext_bindings.ExtBindings(), ext_strings.ExtStrings(), ext_optional.ExtOptional(), ours]
    return cel.NewEnv(variables={"device": _T.Map(_TEXT, _ANY)}, extensions=extensions)


_ENVIRONMENT = _environment()


def compiled(expression: str) -> Callable[[dict[str, Any]], bool | str]:
    """A function of the device, which returns the verdict or else the error. Raises RuntimeError for bad text."""
    program = _ENVIRONMENT.compile(expression)

    def evaluate(device: dict[str, Any]) -> bool | str:
        try:
            result = program.eval(data={"device": device})
        except RuntimeError as error:  # such as the library's limit of 10,000 iterations
            return str(error)
        if result.type() == _BOOL:
            return bool(result.value())
        return str(result.value()) if result.type() == _T.ERROR else f"it gives {result.type().name()}, not a bool"

    return evaluate
