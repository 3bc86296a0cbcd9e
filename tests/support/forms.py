"""The same values, held in the ways that users hold them."""

import numpy as np
import pandas as pd


def strided(a, _):
    wide = np.zeros((*a.shape, 2), a.dtype)
    wide[..., 0] = a
    return wide[..., 0]


def unaligned(a, _):
    result = np.zeros(a.nbytes + 1, np.uint8)[1:].view(a.dtype).reshape(a.shape)
    result[...] = a
    return result


def read_only(a, _):
    result = a.copy()
    result.flags.writeable = False
    return result


def mapped(a, folder):
    path = folder / f"{len(list(folder.iterdir()))}.npy"
    np.save(path, a)
    return np.load(path, mmap_mode="r+")


def pandas(a, _):
    index = np.arange(len(a))[::-1]
    return pd.Series(a, index) if a.ndim == 1 else pd.DataFrame(a, index)


WRITABLE = {
    "strided": strided,
    "reversed": lambda a, _: a[::-1].copy()[::-1],
    "fortran": lambda a, _: np.array(a, order="F"),
    "swapped": lambda a, _: a.astype(a.dtype.newbyteorder()),
    "unaligned": unaligned,
    "mapped": mapped,
}
FORMS = WRITABLE | {
    "read-only": read_only,
    "list": lambda a, _: a.tolist(),
    "objects": lambda a, _: a.astype(object),
    "buffer": lambda a, _: memoryview(a),
    "pandas": pandas,
    "nullable": lambda a, _: pandas(a, _).astype("Float64"),
}
