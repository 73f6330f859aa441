"""Files that were compressed whole, by gzip, bzip2 or xz."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any

from parsolve.core.errors import InputError
from parsolve.core.memory import machine_memory
from parsolve.mesh.formats.text import truncated

STEP = 1 << 24  # bytes that are unpacked between two checks of the size
_PROGRAMS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b\x08", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}


def decompressed(data: bytes) -> bytes:
    """What the file holds, of at most half of the memory. A file that is not compressed comes back as it is."""
    for program, (start, opener) in _PROGRAMS.items():
        if re.match(start, data):
            try:
                return _unpack(opener(io.BytesIO(data))).removeprefix(codecs.BOM_UTF8)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise truncated(f"{program} says: {error}") from None
    return data


def _unpack(stream: Any) -> bytes:
    whole, limit = io.BytesIO(), machine_memory() // 2
    while part := stream.read(STEP):
        whole.write(part)
        if whole.tell() > limit:
            raise InputError(f"unpacked, it is larger than {limit:,} bytes, the limit for such a file")
    return whole.getvalue()
