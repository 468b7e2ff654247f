"""Compiled loops over bands, and over matrices with one block for each pair of bands."""

from __future__ import annotations

import numpy as np

from bandsplice.dsp.compiled import kernel


@kernel
def tiled(blocks: np.ndarray, which: np.ndarray) -> np.ndarray:
    """The matrix whose block (a, b) is ``blocks[which[a, b]]``."""
    bands, size = len(which), blocks.shape[1]
    matrix = np.empty((bands * size, bands * size), np.complex128)
    for a in range(bands):
        for i in range(size):
            line = matrix[a * size + i]
            for b in range(bands):
                for j in range(size):
                    line[b * size + j] = blocks[which[a, b], i, j]
    return matrix


@kernel
def block_sums(
    weights: np.ndarray, precision: np.ndarray, which: np.ndarray, blocks: int
) -> np.ndarray:
    """(2, block, shape * shape): the conjugates of w w' and Q, summed over like blocks."""
    bands = len(which)
    size = len(weights) // bands
    sums = np.zeros((2, blocks, size * size), np.complex128)
    for a in range(bands):
        for i in range(size):
            left, line = weights[a * size + i].conjugate(), precision[a * size + i]
            for b in range(bands):
                for j in range(size):
                    sums[0, which[a, b], i * size + j] += left * weights[b * size + j]
                    sums[1, which[a, b], i * size + j] += line[b * size + j].conjugate()
    return sums
