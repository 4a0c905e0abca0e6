"""Checking the frame of a version 5 MAT file. SciPy trusts it, and crashes the process where it is wrong."""

import math
import struct
import zlib
from typing import IO

from parsid.data._reading._sizes import check_bytes, check_shape

_HEADER_BYTES = 128
_TAG_BYTES = 8
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = frozenset((1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18))
_CELL, _STRUCT, _OBJECT, _SPARSE = 1, 2, 3, 5
_LAST_NUMERIC, _OPAQUE = 15, 17
_COMPLEX_FLAG = 0x800


def check_elements(file: IO[bytes]) -> None:
    """Refuse variables that are too large together, and raise ``ValueError`` for a malformed one."""
    file.seek(0)
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    end = file.seek(0, 2)
    variables, position = [], _HEADER_BYTES
    while position < end:
        file.seek(position)
        kind, size = struct.unpack(order + "II", file.read(_TAG_BYTES))
        if position + _TAG_BYTES + size > end:
            raise ValueError("it ends inside a variable")
        unpacked = size
        if kind == _COMPRESSED:
            opening = zlib.decompressobj().decompress(file.read(min(size, 4096)), 40).ljust(40, b"\0")
            _, unpacked, flags, *shape = struct.unpack(order + "II8xI12xII", opening)
            if _SPARSE < flags & 0xFF <= _LAST_NUMERIC:
                check_shape(max(shape), 1)
        variables.append((position + _TAG_BYTES, kind, size, unpacked))
        position += _TAG_BYTES + size
    check_bytes(sum(unpacked for *_, unpacked in variables), "unpacks to")
    values = 0
    for start, kind, size, unpacked in variables:
        file.seek(start)
        body = memoryview(file.read(size))
        if kind == _COMPRESSED:
            body = memoryview(zlib.decompressobj().decompress(body, unpacked + 2 * _TAG_BYTES))[_TAG_BYTES:]
        values += _check_matrix(body, order)
        check_bytes(8 * values, "unpacks to")  # small integers are stored in one byte, and read into eight


def _parts(body: memoryview, order: str) -> list[tuple[int, memoryview]]:
    parts, position = [], 0
    while position + _TAG_BYTES <= len(body):
        kind, size = struct.unpack_from(order + "II", body, position)
        start, step = position + _TAG_BYTES, _TAG_BYTES + -(-size // 8) * 8
        if kind >> 16:  # up to four bytes share their tag's eight
            kind, size, start, step = kind & 0xFFFF, kind >> 16, position + 4, _TAG_BYTES
        if start + size > min(len(body), position + step) or (kind not in _PLAIN_TYPES and kind != _MATRIX):
            raise ValueError("a variable is malformed")
        parts.append((kind, body[start : start + size]))
        position += step
    return parts


def _check_matrix(body: memoryview, order: str) -> int:
    """Return the number of values in a matrix, which opens with its flags, its shape and its name."""
    if not body:
        return 0
    parts = _parts(body, order)
    flags = struct.unpack_from(order + "I", parts[0][1])[0]
    kind, is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
    inner = [part for code, part in parts if code == _MATRIX]
    size = (
        0
        if kind in (_SPARSE, _OPAQUE)
        else math.prod(n for (n,) in struct.iter_unpack(order + "I", parts[1][1]))
    )
    if kind in (_CELL, _STRUCT, _OBJECT):
        sound = len(inner) == size if kind == _CELL else len(inner) % max(size, 1) == 0
    elif kind <= _LAST_NUMERIC:
        sound = not inner and len(parts) >= (6 if kind == _SPARSE else 4) + is_complex
    else:
        sound = bool(inner)
    if not sound or len(parts[0][1]) != _TAG_BYTES:
        raise ValueError("a variable is malformed")
    return size + sum(_check_matrix(part, order) for part in inner)
