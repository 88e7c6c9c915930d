"""A digest of what a value holds, which is the same in another process and on another day."""

import dis
import hashlib
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from numbers import Real
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from mofo.study import Study

INSTALLED = tuple(sysconfig.get_paths()[name] for name in ("stdlib", "purelib", "platlib"))


def fingerprint(value: Any) -> str:
    """Digest data by content, and the user's own functions by their code and what they refer to."""
    digest = hashlib.sha256()
    for part in _parts(value, ()):
        digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return digest.hexdigest()


def _parts(value: Any, parents: tuple[int, ...]) -> Iterator[Any]:
    if isinstance(value, Real):
        yield repr(int(value) if float(value).is_integer() else float(value))  # type: ignore[call-overload]
    elif value is None or isinstance(value, str | bytes | complex):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}"
        plain = value.dtype.kind != "O"
        yield value.tobytes() if plain else re.sub(r" at 0x\w+", "", repr(value.tolist()))
    elif id(value) not in parents:
        contents = _contents(value)
        yield f"{len(contents)} parts"
        for item in contents:
            yield from _parts(item, (*parents, id(value)))


def _contents(value: Any) -> list[Any]:
    if isinstance(value, Study):
        return [{name: part for name, part in vars(value).items() if name != "_cascade"}]
    if isinstance(value, pandapowerNet):  # less the results of its last power flow
        results = ("_", "res_", "converged", "OPF_converged")
        return [{name: part for name, part in value.items() if not name.startswith(results)}]
    if isinstance(value, pd.DataFrame):
        return [value.index, value.columns, *(column.to_numpy() for _, column in value.items())]
    if isinstance(value, pd.Index):
        return [value.to_numpy()]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: repr(item[0]))
    if type(value) in (list, tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, type | FunctionType):
        return [value.__qualname__, *_definition(value)]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    try:
        recipe = value.__reduce_ex__(4)  # what pickle would store
    except Exception:  # a lock, an open file and the like hold no settings
        return [type(value).__qualname__]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _definition(value: Any) -> list[Any]:
    """Return what a function or a class is made of. A library's own is known by its name."""
    module = str(value.__module__)
    file = getattr(sys.modules.get(module), "__file__", None)
    library = module.partition(".")[0] in ("mofo", *sys.stdlib_module_names)
    library |= module != "__main__" and str(file).startswith(INSTALLED)
    if isinstance(value, type):
        own = {name: part for name, part in vars(value).items() if _is_setting(name, part)}
        return [module] if library else [value.__bases__, own]
    closure = [cell.cell_contents for cell in value.__closure__ or ()]
    if library:
        return [module, closure]
    used = {name: value.__globals__.get(name) for name in _names(value.__code__)}
    return [value.__code__, value.__defaults__, value.__kwdefaults__, closure, used]


def _is_setting(name: str, part: Any) -> bool:
    return name in ("__call__", "__init__") or not name.startswith(("__", "_abc"))


def _names(code: CodeType) -> set[str]:
    """Name the global variables that some code reads."""
    loads = (op for op in dis.get_instructions(code) if op.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    inner = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return {op.argval for op in loads}.union(*inner)
