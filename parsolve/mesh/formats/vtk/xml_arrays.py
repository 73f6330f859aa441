"""The arrays of VTK's XML files: as text, base64 or raw bytes; in place or appended; plain or compressed."""

import base64
import lzma
import re
import zlib
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from parsolve.core.errors import InputError
from parsolve.mesh.formats.text import check_claim, parse_xml, text_array, truncated

_STREAMS: dict[str, Any] = {"vtkZLibDataCompressor": zlib.decompressobj, "vtkLZMADataCompressor": lzma.LZMADecompressor}
_LZ4 = "vtkLZ4DataCompressor"


class XmlFile:
    """`root` is the XML, and `type` the kind of data set that it holds."""

    def __init__(self, data: bytes) -> None:
        self.appended, self.raw = memoryview(b""), False
        if opening := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            if (end := data.rfind(b"</AppendedData")) < 0:
                raise truncated("AppendedData has no end")
            self.appended, self.raw = memoryview(data)[opening.end() : end], b"raw" in opening[1]
            data = data[: opening.end()] + data[end:]
        self.root = root = parse_xml(data)
        if root.tag != "VTKFile":
            raise InputError("not a VTK file: its outer element is not VTKFile")
        self.type = root.get("type", "")
        self.order: Any = ">" if root.get("byte_order") == "BigEndian" else "<"
        self.size_type = np.dtype(self.order + ("u8" if "64" in root.get("header_type", "") else "u4"))
        self.compressor = root.get("compressor", "")
        if self.compressor and self.compressor not in (*_STREAMS, _LZ4):
            raise InputError(f"{self.compressor} is not supported; save it with ZLib or without compression")

    def array(self, item: Element, rows: int | None = None) -> NDArray[Any]:
        dtype, name = np.dtype(item.attrib["type"].lower()), item.get("Name", "")
        text = " ".join([item.text or "", *(child.tail or "" for child in item)])
        if item.get("format", "ascii") == "ascii":
            values = text_array(text, dtype)
        elif item.get("format") == "appended":
            content = self._content(self.appended[int(item.attrib["offset"]) :], self.raw, name)
            values = np.frombuffer(content, dtype.newbyteorder(self.order))
        else:
            content = self._content(memoryview("".join(text.split()).encode()), False, name)
            values = np.frombuffer(content, dtype.newbyteorder(self.order))
        width = int(item.get("NumberOfComponents") or 1)
        if rows is not None and len(values) != rows * width:
            raise truncated(f"the array '{name}' should have {rows * width} values, and has {len(values)}")
        return values.reshape(-1, width) if width > 1 else values

    def _content(self, stream: memoryview, raw: bool, name: str) -> bytes:
        """The bytes that follow a header of sizes. In base64 the two are coded together or apart."""

        def coded(count: int) -> int:
            return count if raw else -(-count // 3) * 4

        def take(start: int, count: int) -> bytes:
            part = stream[start : start + coded(count)]
            if len(content := bytes(part) if raw else base64.b64decode(part)) < count:
                raise truncated(f"the array '{name}' holds less than it announces")
            return content[:count]

        word = self.size_type.itemsize
        first = int(np.frombuffer(take(0, word), self.size_type)[0])
        if not self.compressor:
            padding = b"=" * (-word % 3)
            apart = raw or bytes(stream[: coded(word)]).endswith(padding)
            return take(coded(word), first) if apart else take(0, word + first)[word:]
        _, size, last, *stored = np.frombuffer(take(0, word * (3 + first)), self.size_type).tolist()
        body, parts, at = take(coded(word * (3 + first)), sum(stored)), [], 0
        sizes = [size] * (first - 1) + [last or size] if first else []
        check_claim(f"the array '{name}'", sum(sizes), len(body))
        for length, expected in zip(stored, sizes, strict=True):
            parts.append(self._unpacked(body[at : (at := at + length)], expected))
            if len(parts[-1]) != expected:
                raise truncated(f"a block of the array '{name}' does not have the size that it announces")
        return b"".join(parts)

    def _unpacked(self, block: bytes, size: int) -> bytes:
        """Nothing if the block is cut short, and never much more than `size` bytes."""
        if self.compressor == _LZ4:
            import lz4.block

            return lz4.block.decompress(block, uncompressed_size=size)
        stream = _STREAMS[self.compressor]()
        content = stream.decompress(block, size + 1)
        return content if stream.eof else b""

    def arrays(self, parent: Element | None, rows: int | None = None) -> dict[str, NDArray[Any]]:
        """By name. Of one that has several times, the last is read."""
        latest = {item.get("Name", ""): item for item in numeric_items(parent)}
        return {name: self.array(item, rows) for name, item in latest.items()}


def numeric_items(parent: Element | None) -> list[Element]:
    """The arrays of numbers in an element."""
    items = [] if parent is None else list(parent)
    return [item for item in items if re.fullmatch(r"(?i)(u?int|float)\d+", item.get("type", ""))]
