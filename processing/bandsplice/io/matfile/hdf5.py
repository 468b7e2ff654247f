"""Version 7.3 MAT-files, which are HDF5 with each array's axes reversed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np

from bandsplice.io.matfile.values import Budget, Variable, complex_of, text_of
from bandsplice_capture.errors import InputError


def variables(file: h5py.File) -> Iterator[Variable]:
    budget = Budget()
    for name, node in _members(file).items():
        if not name.startswith("#"):
            yield Variable(name, _class_of(node), partial(_value, node, budget, 0))


def _members(group: h5py.Group) -> dict[str, Any]:
    """Links could lead to other files, so they are not followed."""
    kept = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {name: group[name] for name in kept}


def _class_of(node: h5py.HLObject) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)


def _value(node: h5py.HLObject, budget: Budget, depth: int) -> Any:
    # HDF5 takes a hundred times as long over an array as level 5 does.
    budget.spend(0, 5, depth)
    kind = _class_of(node)
    if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
        return None
    if isinstance(node, h5py.Group):
        members = _members(node)
        fields = {name: _value(member, budget, depth + 1) for name, member in members.items()}
        # A struct array keeps each field as references with no class of their own.
        if fields and all(type(fields[n]) is list and not _class_of(members[n]) for n in fields):
            return [
                dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)
            ]
        return fields
    if node.external or node.is_virtual:
        raise InputError("the MATLAB file keeps an array in another file, which is not read")
    budget.spend(max(math.prod(node.shape), math.prod(node.chunks or ())) * node.dtype.itemsize)
    if node.attrs.get("MATLAB_empty"):
        return {"char": "", "cell": [], "struct": []}.get(kind, np.empty((0, 0)))
    if h5py.check_ref_dtype(node.dtype):
        budget.spend(0, node.size)
        return [_value(node.file[ref], budget, depth + 1) for ref in node[...].ravel()]
    if node.dtype.hasobject:
        return None
    array = node[...].T
    if array.dtype.names == ("real", "imag"):
        return complex_of(array["real"], array["imag"])
    if kind == "char":
        return text_of(array)
    return array.astype(bool) if kind == "logical" else array
