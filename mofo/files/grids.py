"""Read a grid from a file, a name in pandapower.networks or a SimBench code."""

import copy
import inspect
import json
import logging
import os
import random
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from mofo.errors import FilePath, InputError, did_you_mean, of_type
from mofo.files.net_json import read_net
from mofo.files.opening import read_text
from mofo.files.workbook import read_workbook
from mofo.grid.net import MAX_BUSES, about, check_tables, flag, note
from mofo.grid.units import POWERS

SIMBENCH_CODE = re.compile(r"\d-[A-Za-z_]+-.*-(no_)?sw")
FORMATS = "pandapower .json or .xlsx, or MATPOWER .m or .mat"


def read_grid(source: FilePath | pp.pandapowerNet) -> pp.pandapowerNet:
    """Return a pandapower net from a file, a name or a code.

    Parameters
    ----------
    source
        The path of a pandapower JSON or Excel file or of a MATPOWER case (``.m``, ``.mat``), the
        name of a function in ``pandapower.networks``, or a SimBench code, which needs the package
        ``simbench``. A net is copied.

    Examples
    --------
    >>> import mofo
    >>> len(mofo.read_grid("case33bw").bus)
    33
    """
    if isinstance(source, pp.pandapowerNet):
        return copy.deepcopy(source)
    of_type("grid", source, str | os.PathLike, "a path, a name or a SimBench code")
    name = os.fspath(source).strip()
    with _quietly():
        if isinstance(source, str) and SIMBENCH_CODE.fullmatch(name):
            return _from_simbench(name)
        if isinstance(source, str) and name.removesuffix("()").isidentifier():
            return _from_networks(name.removesuffix("()"))
        return _from_file(Path(name).expanduser())


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide pandapower's remarks on its own internals, such as the absence of numba."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    finally:
        logger.setLevel(level)


def _from_simbench(code: str) -> pp.pandapowerNet:
    try:
        import simbench
    except ImportError:
        raise InputError(
            f"{code} is a SimBench code, which needs the package simbench: pip install simbench"
        ) from None
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise InputError(f"{code!r} is not a SimBench code.{did_you_mean(code, codes)}")
    net = simbench.get_simbench_net(code)
    # The package leaves the type empty, and pandapower then ignores the data set's tap positions.
    trafo = net.trafo.reindex(columns=["tap_changer_type", "tap_pos", "tap_step_percent"])
    untyped = trafo.tap_changer_type.isna() & trafo.tap_pos.notna() & (trafo.tap_step_percent > 0)
    net.trafo.loc[untyped, "tap_changer_type"] = "Ratio"
    return net


def _from_networks(name: str) -> pp.pandapowerNet:
    import pandapower.networks

    builders: dict[str, Callable[[], object]] = {
        key: function
        for key, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.")
        and all(
            each.default is not each.empty or each.kind is each.VAR_KEYWORD
            for each in inspect.signature(function).parameters.values()
        )
    }
    # The Kerber grids draw their cables from Python's global generator.
    state = random.getstate()
    random.seed(0)
    try:
        net = builders[name]() if name in builders else None
    finally:
        random.setstate(state)
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"{name!r} is not a grid in pandapower.networks, a SimBench code or a file "
            f"({FORMATS}).{did_you_mean(name, builders)}"
        )
    return net


def _from_file(path: Path) -> pp.pandapowerNet:
    suffix = path.suffix.lower()
    if suffix in (".p", ".pkl", ".pickle"):
        raise InputError(
            f"{path}: a pickle can run any code, so it is not read. If you trust it, convert it "
            "with pandapower.from_pickle and pandapower.to_json"
        )
    readers = {".json": _from_json, ".xlsx": read_workbook, ".m": _from_case, ".mat": _from_case}
    if suffix not in readers:
        raise InputError(f"{path}: a grid file must be {FORMATS}")
    try:
        net = readers[suffix](path)
        check_tables(net)
        _check_size(len(net.bus))
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except Exception as error:  # pandapower's and SciPy's readers raise every kind
        raise InputError(
            f"{path} cannot be read as a grid ({type(error).__name__}: {error!s:.300})"
        ) from error
    return net


def _from_json(path: Path) -> pp.pandapowerNet:
    text = read_text(path)
    try:
        stored = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"it is damaged or cut short, not valid JSON: {error}") from None
    if not isinstance(stored, dict) or not (
        stored.get("_class") == "pandapowerNet" or "bus" in stored
    ):
        raise InputError("it is JSON, but not a net written by pandapower.to_json")
    net = read_net(text)
    note(net, *_lost_limits(net))
    return net


def _lost_limits(net: pp.pandapowerNet) -> Iterator[str]:
    offers = net.get("mofo_offers", pd.DataFrame(columns=["table", "element"]))  # these are finite
    for table, quantity in POWERS:
        units = net[table]
        empty = units.filter([f"min_{quantity}", f"max_{quantity}"]).isna().sum(axis="columns") == 2
        empty &= ~units.index.isin(offers.element[offers.table == table])
        sentence = (
            f"The file gives {{}} empty limits for {quantity}, which keep it fixed. pandapower's "
            "to_json saves infinite limits as empty ones: if they were, set them again."
        )
        yield from about(net, table, empty.values & flag(net, table, "controllable"), sentence)


def _from_case(path: Path) -> pp.pandapowerNet:
    from mofo.files.matlab import read_fields
    from mofo.files.matpower import case_to_net

    fields = read_fields(path)
    _check_size(len(np.atleast_2d(fields.get("bus", 0))))
    return case_to_net(fields)


def _check_size(buses: int) -> None:
    if not 0 < buses <= MAX_BUSES:
        raise InputError(f"it has {buses:,} buses; a grid must have from 1 to {MAX_BUSES:,}")
