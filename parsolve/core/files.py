"""Reading users' files, and writing results without ever damaging an earlier one."""

import codecs
import errno
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parsolve.core.errors import InputError, spelling
from parsolve.core.memory import machine_memory
from parsolve.core.text import plain_text

# Wide text, told by its byte-order mark or else by the zeros in its first characters.
_WIDE = {
    "utf-32": rb"\xff\xfe\0\0|\0\0\xfe\xff",
    "utf-16": rb"\xff\xfe|\xfe\xff",
    "utf-16-le": rb"(?:[\t\n\r -~]\0){2}",
    "utf-16-be": rb"(?:\0[\t\n\r -~]){2}",
}


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """The file's content, of at most `limit` bytes or half of the memory. Text comes back as plain UTF-8 if it was
    UTF-16 or had a byte-order mark."""
    limit = limit or machine_memory() // 2
    try:
        with path.open("rb") as file:
            if path.is_char_device() or path.is_block_device():
                raise OSError(0, "it is a device; name a file")
            size, parts = os.fstat(file.fileno()).st_size, list[bytes]()
            step = size or 1 << 20  # a pipe has no size
            while max(size, sum(map(len, parts))) <= limit and (part := file.read(step)):
                parts.append(part)
                step = 1 << 20
    except (OSError, ValueError) as error:
        raise InputError(plain_text(f"{path}: cannot read it: {getattr(error, 'strerror', error)}")) from None
    if max(size, len(data := b"".join(parts))) > limit:
        raise InputError(f"{path}: it is larger than {limit:,} bytes, the limit for such a file")
    for encoding, start in _WIDE.items():
        if re.match(start, data):
            return data.decode(encoding, errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def plain_lines(text: bytes) -> bytes:
    """Text in which each line ends in LF or CRLF, and without the end mark of DOS."""
    return (text if b"\n" in text else text.replace(b"\r", b"\n")).removesuffix(b"\x1a")


def locate(path: Path) -> Path:
    """The path, or if there is no such file, the one that Windows or macOS would open: with backslashes between
    folders, or in another letter case."""
    if os.path.lexists(path):
        return path
    found = Path()
    for part in Path(str(path).replace("\\", "/")).parts:
        if not os.path.lexists(found / part):
            try:
                part = spelling(part, os.listdir(found)) or part
            except (OSError, ValueError):
                return path
        found /= part
    return found if os.path.lexists(found) else path


def decode(data: bytes) -> str:
    """UTF-8 where the bytes are valid as that, else Latin-1, which takes any byte."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def check_writable(path: Path) -> None:
    """Refuse, before the work that would fill it, a path that cannot be written."""
    with writing_to(path):
        if path.is_dir():
            raise InputError(f"{path}: cannot write it: it is a folder; name a file")
        if not path.parent.exists():
            raise InputError(f"{path}: cannot write it: the folder {path.parent} does not exist")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{path}: cannot write it: it is read-only")
        if not _is_stream(path):
            probe = _scratch(path)
            probe.touch()
            probe.unlink()


def check_folder(folder: Path, content: str) -> None:
    """Refuse, before the work that would fill it, a folder that exists and cannot take `content`."""
    if os.path.lexists(folder) and not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{folder}: cannot write {content} there: it is no folder, or read-only")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once the block has ended without an error."""
    with writing_to(path):
        if _is_stream(path):
            yield path
            return
        scratch = _scratch(path)
        try:
            yield scratch
            with scratch.open("r+b") as file:
                sync(file.fileno())  # or a crash of the machine could leave the name on an empty file
            scratch.replace(path.resolve())
        finally:
            scratch.unlink(missing_ok=True)


def make_folder(path: Path) -> None:
    with writing_to(path):
        path.mkdir(exist_ok=True)


def sync(descriptor: int) -> None:
    """Bring what was written to an open file to the disk."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
            raise


def _is_stream(path: Path) -> bool:
    """Devices and pipes are written in place, since renaming over them would remove them."""
    return path.exists() and not path.is_file()


def _scratch(path: Path) -> Path:
    """One that a kill leaves looks like no result, and no other host or container has one of its name."""
    target = path.resolve()
    return target.with_name(f".{secrets.token_hex(4)}.{target.name}.part")


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Report the system's errors in the block as a failure to write `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror or error}") from None
