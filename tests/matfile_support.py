"""Writing the two layouts of a .mat file."""

import h5py
import numpy as np
from scipy.io import savemat


def save_level5(path, variables, packed=True):
    savemat(path, {name: _for_scipy(v) for name, v in variables.items()}, do_compression=packed)


def _for_scipy(value):
    if not isinstance(value, list):
        return value
    cell = np.empty(len(value), object)
    cell[:] = value
    return cell


def save_v73(path, variables):
    """As MATLAB lays it out: a 512-byte header, axes reversed, and cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _put(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            _put(node, field, item)
    else:
        if isinstance(value, list):
            store = group.file.require_group("#refs#")
            items = [_put(store, f"{name}{n}", item).ref for n, item in enumerate(value)]
            data, kind = np.array(items, h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            data, kind = np.frombuffer(value.encode("utf-16-le"), "<u2"), "char"
        elif (data := np.asarray(value)).dtype == bool:
            data, kind = data.astype("u1"), "logical"
        else:
            data, kind = data.astype(np.result_type(data, float), order="C"), "double"
            if data.dtype == complex:
                data = data.view([("real", float), ("imag", float)])
        node = group.create_dataset(name, data=np.atleast_2d(data).T)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node
