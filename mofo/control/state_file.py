"""A controller's state as one file: a zip of NumPy arrays, and a manifest that arranges them.

Nothing is pickled, and loading runs no code from the file.
"""

import sys
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from mofo.control.encoding import TAG_OF, CannotStore, Decoder, Encoder
from mofo.control.settings import described
from mofo.control.station import Station
from mofo.core.checks import Array
from mofo.core.controller import State
from mofo.core.loop import Cascade
from mofo.errors import FilePath, InputError, some
from mofo.files.fingerprint import NET_SETTINGS, filled_tables, fingerprint, given_fields, outline
from mofo.files.stored import Format, read_array, write_array
from mofo.study import Study, check_study

FORMAT = Format("controller", version=2)


class Stateful(Protocol):
    """What the file needs of a `GridController`."""

    study: Study
    _keywords: dict[str, Any]
    _layers: list[Any]
    _cascade: Cascade
    _first_states: list[State]

    @property
    def _station(self) -> Station: ...


def save(controller: Stateful, path: FilePath) -> None:
    station = controller._station
    law = controller._keywords["algorithm"]
    encode = Encoder(_made_anew(controller), law=law)
    if outline(law) != station.law_at_start:
        raise InputError(
            "cannot save: the algorithm has changed its own attributes. A law must keep all that "
            "changes in the memory that it returns"
        )
    keywords: dict[str, Any] = {}
    for name, value in controller._keywords.items():
        keywords[name] = {"fingerprint": outline(value), "described": described(value)[:200]}
        if _is_mofos(value):
            keywords[name]["value"] = Encoder(arrays=encode.arrays)(value)
        else:  # a list that a law logs to is empty after a restart, and full without one
            keywords[name]["code"] = [fingerprint(value), station.code_at_start]
    try:
        state = encode(_state_of(controller))
    except (CannotStore, RecursionError) as error:
        held = f"a {type(error.args[0]).__name__}" if isinstance(error, CannotStore) else "itself"
        raise InputError(
            f"cannot save: a law's memory holds {held}. It may hold numbers, text, arrays, lists, "
            "tuples, sets, dicts, and NamedTuples or dataclasses that your own module defines"
        ) from None

    manifest = {"study": outline(controller.study), "parts": _digests(controller.study)}
    manifest |= {"python": sys.implementation.cache_tag, "keywords": keywords, "state": state}
    with FORMAT.writing(path, manifest | {"arrays": len(encode.arrays)}) as archive:
        for number, array in enumerate(encode.arrays):
            write_array(archive, str(number), array)


def load(make: Callable[..., Stateful], path: FilePath, study: Study, given: dict[str, Any]) -> Any:
    """`make` is the class `GridController`, and `given` the keywords that the user gave again."""
    check_study(study)
    with FORMAT.reading(path) as (archive, manifest):
        # Another Python compiles the same code differently, and an older file has only outlines.
        exact = manifest.get("python") == sys.implementation.cache_tag
        differ = sorted(dict(_digests(study).items() ^ manifest.get("parts", {}).items()))
        if differ and (exact or manifest["study"] != outline(study)):
            which = some(", which differs in", differ) if "parts" in manifest else ""
            raise InputError(f"it was saved for another study{which}. Give the same one")
        arrays = [read_array(archive, str(number)) for number in range(manifest["arrays"])]
        solver = manifest["keywords"]["solver"]
        if manifest["format_version"] == 1 and solver.get("value") == "fast":  # its default
            solver["value"] = None
        controller = make(study, **_keywords(manifest["keywords"], arrays, given, exact))
        decode = Decoder(arrays, _made_anew(controller), given.get("algorithm"))
        _restore(controller, decode(manifest["state"]))
    return controller


def _digests(study: Any, layer: str = "") -> dict[str, str]:
    """Return a digest of each argument of a study or a layer, and of each column of its net."""
    parts = given_fields(study)
    net = parts.pop("net")
    found: dict[str, str] = {}
    for lower in parts.pop("layers", ()):
        found |= _digests(lower, f"{lower.name}/")
    parts |= {"layers": [lower.name for lower in study.layers]}
    parts |= {f"net.{name}": net[name] for name in NET_SETTINGS}
    for name, table in filled_tables(net).items():
        for heading, column in table.drop(columns="geo", errors="ignore").items():
            # As exact as pandapower's JSON, so that a net may be saved and read in between.
            text = column.to_json(double_precision=15, default_handler=fingerprint)
            parts[f"net.{name}.{heading}"] = text, column.isin([np.inf, -np.inf]).sum()
    return found | {layer + name: fingerprint(part) for name, part in parts.items()}


def _is_mofos(value: Any) -> bool:
    """Tell whether a keyword is plain data or one of mofo's own parts. A user's code is neither."""
    if isinstance(value, dict | list | tuple):
        return all(map(_is_mofos, value.values() if isinstance(value, dict) else value))
    is_numbers = isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject
    return is_numbers or value is None or type(value) in (bool, int, float, str, *TAG_OF)


def _keywords(
    stored: dict[str, Any], arrays: list[Array], given: dict[str, Any], exact: bool
) -> dict[str, Any]:
    if unknown := given.keys() - stored.keys():
        raise InputError(f"GridController has no argument {unknown.pop()!r}")
    keywords = dict(given)
    for name, kept in stored.items():
        if name in given:
            is_edited = exact and "code" in kept and fingerprint(given[name]) not in kept["code"]
            if is_edited or outline(given[name]) != kept["fingerprint"]:
                raise InputError(
                    f"it was saved with another {name}: {kept['described']}"
                    + is_edited * ". Its code counts, with the values that it refers to"
                )
        elif "value" in kept:
            keywords[name] = Decoder(arrays)(kept["value"])
        else:
            raise InputError(f"it cannot hold its {name}, {kept['described']}. Give it as {name}=")
    return keywords


def _made_anew(controller: Stateful) -> list[Any]:
    """List what is the same in every controller of this study with these keywords."""
    states = controller._first_states
    return [part for each in states for part in (each.limits, each.sensitivity, each.metric)]


def _remembering(controller: Stateful) -> dict[str, Any]:
    """Name the parts that keep a `memory`, other than the laws. These names are in the file."""
    station = controller._station
    parts: dict[str, Any] = {"conditions": station.conditions, "readings": station.readings}
    parts["silence"] = station.silence
    for layer in controller._layers:
        parts[f"{layer.name}/learner"] = layer.learner
        parts[f"{layer.name}/following"] = layer.renew
        parts[f"{layer.name}/wide requests"] = layer.widen
    return {name: part for name, part in parts.items() if part is not None}


def _state_of(controller: Stateful) -> dict[str, Any]:
    cascade = controller._cascade
    layers = [state._asdict() for state in cascade.states]
    memories = {name: part.memory for name, part in _remembering(controller).items()}
    return {"step": cascade.k, "layers": layers, "memories": memories}


def _restore(controller: Stateful, state: dict[str, Any]) -> None:
    cascade = controller._cascade
    cascade.states = [State(**layer) for layer in state["layers"]]
    parts = _remembering(controller)
    for at, (old, new) in enumerate(zip(cascade.states, controller._first_states, strict=True)):
        if old.measured and len(old.measured[1]) != new.limits.shape[0]:
            # Its release measured fewer limits, so what its law remembers of y does not fit.
            cascade.states[at] = new._replace(u=old.u, reference=old.reference, step=old.step)
            parts = {name: parts[name] for name in ("conditions", "readings")}
    cascade.k = state["step"]
    cascade.feasible = all(layer.feasible for layer in cascade.states)
    for name, part in parts.items():
        part.memory = state["memories"].get(name, part.memory)  # an older file lacks some
