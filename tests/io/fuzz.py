"""Read damaged copies of files under a cap on memory: ``fuzz.py SEED (READER FILE COUNT)...``.

It prints how the reads of each file ended. At the first fault that is not reported as it should be
it exits with an error, and leaves the copy that caused it in place of FILE.
"""

import faulthandler
import json
import resource
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from lrsccs import io, load_model
from lrsccs.estimators.archive import read_archive

EXTREMES = [bytes(4), b"\xff" * 4, b"\xff\xff\xff\x7f", b"\0\0\0\x40", b"\1\0\0\0", b"99999999"]
SECONDS = 20


def damage(good, rng):
    data = bytearray(good)
    for _ in range(rng.integers(1, 4)):
        # Most of what is parsed is near the start, and a zip file's index is at its end.
        span = rng.choice([min(len(data), 400), len(data)])
        at, size = int(rng.integers(span + 1)), int(rng.integers(1, 17))
        at = len(data) - at if rng.random() < 0.25 else at
        match rng.integers(10):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + size]
            case 2:
                data[at:at] = rng.bytes(size)
            case 3 | 4:
                word = EXTREMES[rng.integers(len(EXTREMES))]
                data[at - at % 4 : at - at % 4 + len(word)] = word
            case 5 | 6:
                data[at : at + 1] = bytes([rng.choice([*range(20), *b"0123456789 -#\n"])])
            case 7:
                data[at : at + 8 * size] = bytes(len(data[at : at + 8 * size]))
            case _:
                data[at : at + 1] = rng.bytes(1)
    return bytes(data)


def damage_fields(path, rng):
    """Change what we parse in an ISMRMRD file, and leave its HDF5 container whole."""
    import h5py

    with h5py.File(path, "r+") as file:
        if rng.random() < 0.3:
            xml = bytearray(file["dataset/xml"][0])
            at = rng.choice([i for i, byte in enumerate(xml) if byte in b"0123456789"])
            xml[at : at + 1] = rng.choice(
                [b"", b"0", b"-1", b"1", b"7", b"99999", b"nan", b"inf", b"1e99"]
            )
            file["dataset/xml"][0] = (
                damage(xml, rng).replace(b"\0", b"") if rng.random() < 0.2 else bytes(xml)
            )
            return
        records = file["dataset/data"][:]
        heads, index = records["head"], records["head"]["idx"]
        fields = [heads[name] for name in heads.dtype.names if heads.dtype[name] == np.uint16]
        fields += [index[name] for name in index.dtype.names[:8]]
        for _ in range(rng.integers(1, 4)):
            rows = rng.choice([slice(None), int(rng.integers(len(records)))])
            if rng.random() < 0.2:
                heads["flags"][rows] = 1 << rng.integers(17, 32)
            else:
                fields[rng.integers(len(fields))][rows] = rng.choice([0, 1, 2, 3, 7, 30, 65535])
        file["dataset/data"][:] = records


def read(reader, path):
    if reader == "problem":
        io.read_problem(path)
    elif reader == "sketch":
        io.load_measurements(path)
    elif reader == "model":
        load_model(path).reconstruct()
    elif reader == "checkpoint":
        read_archive(path, "checkpoint")
    elif reader == "video":
        io.read_video(path)
    else:
        scan = io.read_kspace(path)
        for index in range(scan.n_slices):
            assert np.isfinite(scan.measurements(index).Y).all()


def fuzz(reader, path, count, seed):
    path, rng, endings = Path(path), np.random.default_rng(int(seed)), Counter()
    good = path.read_bytes()
    read(reader, path)
    for _ in range(int(count)):
        path.write_bytes(good if reader == "fields" else damage(good, rng))
        if reader == "fields":
            damage_fields(path, rng)
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        try:
            read(reader, path)
            endings["read"] += 1
        except (ValueError, OSError, MemoryError) as error:
            if path.stem not in str(error):
                raise
            endings[type(error).__name__] += 1
    print(json.dumps(endings))


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
    warnings.simplefilter("ignore")
    for start in range(2, len(sys.argv), 3):
        fuzz(*sys.argv[start : start + 3], seed=sys.argv[1])
