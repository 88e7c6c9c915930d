"""A controller's memory as JSON and NumPy arrays.

A plain value stands for itself, and any other is a pair of its kind and its contents.
"""

import dataclasses
import sys
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mofo.core import Limits, Metric, Momentum, Observation
from mofo.core.checks import Array, read_only
from mofo.core.controller import State
from mofo.errors import InputError
from mofo.files.fingerprint import is_users
from mofo.laws import safeguards, whole_steps
from mofo.laws.droop import Droop
from mofo.laws.learning import LearnedSensitivity
from mofo.solvers.sensitivity import SparseLU, SparseSensitivity

COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}

# Files name mofo's classes by these tags, which never change. So a class may move or be renamed.
TAGS: dict[str, type] = {
    "limits": Limits,
    "momentum": Momentum,
    "observation": Observation,
    "state": State,
    "droop": Droop,
    "learned sensitivity": LearnedSensitivity,
    "test": safeguards.Test,
    "waiting": safeguards.Waiting,
    "skipping": safeguards.Skipping,
    "point": safeguards.Point,
    "limiting": safeguards.Limiting,
    "damping": safeguards.Damping,
    "whole steps": whole_steps.Memory,
}
TAG_OF = {kind: tag for tag, kind in TAGS.items()}
TAGS_OF_VERSION_1 = {  # which stored each class's path
    "mofo.core.limits.Limits": "limits",
    "mofo.core.law.Momentum": "momentum",
    "mofo.core.controller.Observation": "observation",
    "mofo.core.controller.State": "state",
    "mofo.laws.droop.Droop": "droop",
    "mofo.laws.learning.LearnedSensitivity": "learned sensitivity",
    "mofo.laws.safeguards.Test": "test",
    "mofo.laws.safeguards.Waiting": "waiting",
    "mofo.laws.safeguards.Skipping": "skipping",
    "mofo.laws.safeguards.Point": "point",
    "mofo.laws.safeguards.Limiting": "limiting",
    "mofo.laws.safeguards.Damping": "damping",
    "mofo.laws.whole_steps.Memory": "whole steps",
}


class CannotStore(Exception):
    """Its argument is the value that has no stored form."""


class Encoder:
    """An object that occurs twice is stored once, so that `is` gives the same after loading."""

    def __init__(
        self, known: Sequence[Any] = (), arrays: list[Array] | None = None, law: Any = None
    ) -> None:
        """The `known` objects are not stored, since a new controller makes them itself."""
        self.arrays = [] if arrays is None else arrays
        self._law = law
        self._seen = list(known)  # keeps each alive, so that its id stays its own
        self._numbers = {id(value): number for number, value in enumerate(known)}

    def __call__(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if id(value) in self._numbers:
            return ["same as", self._numbers[id(value)]]
        encoded = self._encode(value)
        self._numbers[id(value)] = len(self._seen)
        self._seen.append(value)
        return encoded

    def _each(self, values: Any) -> list[Any]:
        return [self(value) for value in values]

    def _encode(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in COLLECTIONS.values():
            return [kind.__name__, self._each(value)]
        if kind is dict:
            return ["dict", self._each(value.items())]
        if kind is deque:
            return ["deque", self._each((list(value), value.maxlen))]
        if kind is bytes:
            return ["bytes", value.hex()]
        if kind is complex:
            return ["complex", [value.real, value.imag]]
        if kind is pd.Timestamp:
            return ["time", value.isoformat()]
        if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
            self.arrays.append(np.asarray(value))
            if kind is not np.ndarray:
                return ["scalar", len(self.arrays) - 1]
            return ["array" if value.flags.writeable else "read-only array", len(self.arrays) - 1]
        if kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
            return ["generator", value.bit_generator.state]
        if isinstance(value, Metric):
            return ["metric", self._each((value.diagonal, value.factor))]
        if sparse.issparse(value):
            rows = sparse.csr_array(value)
            return ["sparse", self._each(((rows.data, rows.indices, rows.indptr), rows.shape))]
        if kind is SparseSensitivity and not value._turned:
            return ["sensitivity", self._each((value.c, value.jacobian.matrix, value.b, value.d))]
        if (names := _fields(kind)) is not None:
            fields = {name: self(getattr(value, name)) for name in names}
            if kind in TAG_OF:
                return ["tagged", [TAG_OF[kind], fields]]
            if _may_hold(self._law, kind) and "<locals>" not in kind.__qualname__:
                return ["record", [kind.__module__, kind.__qualname__, fields]]
        raise CannotStore(value)


class Decoder:
    def __init__(self, arrays: Sequence[Array], known: Sequence[Any] = (), law: Any = None) -> None:
        self._arrays = arrays
        self._seen = list(known)
        self._law = law

    def __call__(self, encoded: Any) -> Any:
        if not isinstance(encoded, list):
            return encoded
        kind, contents = encoded
        if kind == "same as":
            return self._seen[contents]
        self._seen.append(value := self._decode(kind, contents))
        return value

    def _decode(self, kind: str, contents: Any) -> Any:
        match kind:
            case "dict":
                return dict(map(self, contents))
            case "deque":
                return deque(*map(self, contents))
            case "bytes":
                return bytes.fromhex(contents)
            case "complex":
                return complex(*contents)
            case "time":
                return pd.Timestamp(contents)
            case "array":
                return self._arrays[contents]
            case "read-only array":
                return read_only(self._arrays[contents])
            case "scalar":
                return self._arrays[contents][()]
            case "generator":
                generator = np.random.default_rng()
                generator.bit_generator.state = contents
                return generator
            case "metric":
                return Metric(*map(self, contents))
            case "sparse":
                return sparse.csr_array(*map(self, contents))
            case "sensitivity":
                c, jacobian, b, d = map(self, contents)
                return SparseSensitivity(c, SparseLU(jacobian), b, d)
            case "tagged":
                tag, fields = contents
                return _tagged(tag, {key: self(each) for key, each in fields.items()})
            case "record":
                module, name, fields = contents
                if tag := TAGS_OF_VERSION_1.get(f"{module}.{name}"):
                    return self._decode("tagged", [tag, fields])
                return _record(
                    self._law, module, name, {key: self(each) for key, each in fields.items()}
                )
        return COLLECTIONS[kind](map(self, contents))


def _fields(kind: Any) -> Sequence[str] | None:
    """Name the fields of a dataclass or a NamedTuple."""
    if not isinstance(kind, type):
        return None
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return getattr(kind, "_fields", None) if issubclass(kind, tuple) else None


def _tagged(tag: str, fields: dict[str, Any]) -> Any:
    """A field that the file lacks gets its default, and one that the class has lost is dropped."""
    kind = TAGS[tag]
    return kind(**{name: fields[name] for name in _fields(kind) or () if name in fields})


def _may_hold(law: Any, kind: type) -> bool:
    """Only a law that the user gives brings classes: the user's own, or those of its package."""
    laws = law.values() if isinstance(law, dict) else [law] * (law is not None)
    packages = {str(getattr(each, "__module__", "")).split(".")[0] for each in laws}
    return kind.__module__.split(".")[0] in packages - {"mofo"} or bool(
        laws and is_users(kind.__module__)
    )


def _record(law: Any, module: str, name: str, fields: dict[str, Any]) -> Any:
    """A user's class must be loaded already: a file does not get to import anything."""
    kind: Any = sys.modules.get(module)
    for part in name.split("."):
        kind = getattr(kind, "__dict__", {}).get(part)  # a module's __getattr__ may import
    if (names := _fields(kind)) is None or list(names) != list(fields) or not _may_hold(law, kind):
        raise InputError(
            f"it holds a {module}.{name} with the fields {', '.join(fields)}. If that class is "
            "your own, define or import it before loading"
        )
    if issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    record = object.__new__(kind)
    for key, value in fields.items():
        object.__setattr__(record, key, value)
    return record
