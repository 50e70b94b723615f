"""Writes nested variables as MATLAB's v7.3 and Octave 7 do. A list is a cell array."""

import numpy as np


def draw(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0]


class Structs(dict):
    """A struct array, with a list for each field."""


def matlab_v73(path, variables):
    import h5py

    def references(group, name, items):
        links = [put(pool, str(len(pool)), item).ref for item in items]
        return group.create_dataset(name, data=np.array(links, h5py.ref_dtype)[:, None])

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, item in value.items():
                (references if isinstance(value, Structs) else put)(node, key, item)
        elif isinstance(value, list):
            node, kind = references(group, name, value), "cell"
        elif np.size(value) == 0:
            node, kind = group.create_dataset(name, data=np.zeros(2, np.uint64)), "double"
            node.attrs["MATLAB_empty"] = 1
        else:
            node, kind = group.create_dataset(name, data=records(value)), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        pool = file.create_group("#refs#")
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def records(value):
    value = np.atleast_2d(value).T
    is_complex = np.iscomplexobj(value)
    return np.rec.fromarrays([value.real, value.imag], names="real,imag") if is_complex else value


def octave_type(value):
    if isinstance(value, dict | list):
        return {Structs: "struct", dict: "scalar struct", list: "cell"}[type(value)]
    return "complex " * np.iscomplexobj(value) + ("matrix" if np.ndim(value) else "scalar")


def octave_hdf5(path, variables):
    import h5py

    def put(parent, name, value):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        group["type"] = np.bytes_(octave_type(value))
        if isinstance(value, list):
            group["value/dims"] = [1, len(value)]
            value = {f"_{k:0{len(str(len(value)))}}": item for k, item in enumerate(value)}
        if isinstance(value, dict):
            for key, item in value.items():
                put(group.require_group("value"), key, item)
        else:
            group["value"] = records(value) if np.size(value) else [0, 0]
            if np.size(value) == 0:
                group["value"].attrs["OCTAVE_EMPTY_MATRIX"] = np.uint8(1)

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            put(file, name, value)


def octave_text(path, variables):
    def number(value):
        return f"({value.real:.17g},{value.imag:.17g})" if np.iscomplexobj(value) else f"{value}"

    def block(name, value):
        lines = [f"# name: {name}", f"# type: {octave_type(value)}"]
        if isinstance(value, dict):
            count = len(next(iter(value.values()))) if isinstance(value, Structs) else 1
            lines += ["# ndims: 2", f" 1 {count}", f"# length: {len(value)}"]
            lines += [block(key, item) for key, item in value.items()]
        elif isinstance(value, list):
            lines += [f"# rows: {len(value)}", "# columns: 1"]
            lines += [block("<cell-element>", item) for item in value]
        elif np.ndim(value) > 2:
            lines += [f"# ndims: {value.ndim}", "".join(f" {size}" for size in value.shape)]
            lines += [f" {number(each)}" for each in value.ravel("F")]
        elif np.ndim(value):
            lines += [f"# rows: {len(value)}", f"# columns: {value.shape[1]}"]
            lines += ["".join(f" {number(each)}" for each in row) for row in value]
        else:
            lines.append(number(value))
        return "\n".join(lines) + "\n\n"

    blocks = [block(name, value) for name, value in variables.items()]
    path.write_text("\n".join(["# Created by Octave 7.3.0", *blocks]), encoding="utf-8")


def matlab_v5(path, variables):
    import scipy.io

    def convert(value):
        if isinstance(value, Structs):
            return np.array(list(zip(*value.values(), strict=True)), [(k, "O") for k in value])
        if isinstance(value, dict):
            return {key: convert(item) for key, item in value.items()}
        if isinstance(value, list):
            return np.fromiter(map(convert, value), object)
        return value

    scipy.io.savemat(path, convert(variables), appendmat=False)
