"""A .mat file's variables, behind the interface of an .npz file's arrays."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import BinaryIO

import numpy as np

from bandsplice.io.matfile import mat_variables, read_mat
from bandsplice.io.tablefile.npz import ArrayInfo
from bandsplice_capture.errors import InputError


class MatFile:
    """Loads the variables among ``wanted`` at once: MATLAB's order cannot be read by rows."""

    def __init__(self, file: BinaryIO, wanted: Collection[str]) -> None:
        self.names = list(mat_variables(file))
        self._arrays = {}
        for name, value in read_mat(file, wanted).items():
            if not isinstance(value, np.ndarray | str):
                raise InputError(
                    f"{name} must be a plain array, or text in single quotes; "
                    "not a cell, struct, string or sparse matrix"
                )
            self._arrays[name] = np.asarray(value)

    def info(self, name: str) -> ArrayInfo:
        return ArrayInfo(self._arrays[name].shape, True, self._arrays[name].dtype)

    def read(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def read_flat(self, name: str) -> Iterator[np.ndarray]:
        yield self._arrays[name].ravel("K")
