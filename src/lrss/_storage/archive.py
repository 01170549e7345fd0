"""The container: a ZIP file of one JSON header and the .npy arrays that it refers to."""

import io
import json
import math
import os
import secrets
import stat
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

VERSION = 5
_PIECE = 2**18  # bytes read at a time, which stay in the cache for their checksum
_HEADER = "header.json"
_MAGIC = b"PK\x03\x04"  # the start of a ZIP file
_KINDS = "biufMm"  # of an array

Path = str | os.PathLike[str] | IO[bytes]


class Unreadable(ValueError):
    """An error whose message is already fit for the user."""


def write(header: dict[str, Any], path: Path, read: Callable[["Reader"], object]) -> None:
    """Arrays in the header become members. The file appears whole, or not at all.

    `read` is what will load it. It is tried first, so that no file is written that it refuses.
    """
    arrays: dict[int, tuple[str, NDArray[Any]]] = {}

    def refer(array: Any) -> dict[str, str]:
        if not isinstance(array, np.ndarray):
            raise ValueError(f"{array!r} cannot be saved; use plain numbers as arguments.")
        return {"array": arrays.setdefault(id(array), (f"{len(arrays)}.npy", array))[0]}

    text = json.dumps({"format": "lrss", "version": VERSION, **header}, default=refer)
    try:
        read(Reader(text, dict(arrays.values()).__getitem__))
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"The model cannot be saved, as its file would not load ({error}); use pickle."
        ) from error
    with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in arrays.values():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                dtype = np.dtype(array.dtype.str).newbyteorder("<")  # without a zone's mark
                plain = np.asarray(array, dtype, order="C").view(dtype)
                np.lib.format.write_array(member, plain, (1, 0), allow_pickle=False)


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the path's place when it is whole, with the old one's mode and owner.

    A file object, a pipe or a device cannot be replaced, so it is written to.
    """
    if not isinstance(path, str | bytes | os.PathLike):
        _require_binary(path, "write")
        yield (content := io.BytesIO())  # a ZIP writer seeks
        rest = content.getvalue()
        while (count := path.write(rest)) and count < len(rest):  # a raw stream may take a part
            rest = rest[count:]
        return
    old = os.stat(path) if os.path.exists(path) else None
    if old and not stat.S_ISREG(old.st_mode):
        with open(path, "wb") as file, _replacing(file) as whole:
            yield whole
        return
    target = os.path.realpath(path)
    temporary = os.path.join(os.path.dirname(target), f".lrss-{secrets.token_hex(8)}.tmp")
    mode = 0o600 if old else 0o666  # never more readable than what it replaces
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old:
            for owner in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
                with suppress(PermissionError):
                    os.chown(temporary, *owner)
            os.chmod(temporary, stat.S_IMODE(old.st_mode))
        os.replace(temporary, target)
    except OSError as error:
        if error.filename == temporary:
            error.filename = os.fspath(path)
        raise
    finally:
        with suppress(OSError):
            os.remove(temporary)


def _require_binary(file: Any, method: str) -> None:
    if not hasattr(file, method) or isinstance(file, io.TextIOBase):
        raise ValueError(
            f"path is a {type(file).__name__}; pass a path, or a file object that is open in "
            f'binary mode, "{method[0]}b".'
        )


@contextmanager
def opened(path: Path) -> Iterator["Reader"]:
    """Turns whatever a damaged file causes, in the body too, into one clear ValueError."""
    if isinstance(path, bytes) and path.startswith(_MAGIC):
        raise ValueError("path is a file's content; pass io.BytesIO(content).")
    if isinstance(path, str | bytes | os.PathLike):
        name, file = repr(os.fspath(path)), open(path, "rb")  # noqa: SIM115
    else:
        _require_binary(path, "read")
        name, file = f"(a {type(path).__name__})", _seekable(path)  # type: ignore[assignment]
    with nullcontext() if file is path else file:  # the caller's own file stays open
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
                stored = all(member.compress_type == zipfile.ZIP_STORED for member in members)
                require(stored, "it is compressed")
                size = sum(member.file_size for member in members)
                require(size <= file.seek(0, os.SEEK_END), "its members are larger than it is")
                yield Reader(archive.read(_HEADER), partial(_member, archive))
        except Unreadable as error:
            raise ValueError(f"path {name} {error}") from None
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(
                f"path {name} is truncated, damaged or not an lrss file ({type(error).__name__}: "
                f"{error}); pass a whole file that `save` wrote, from its start."
            ) from error


def _seekable(file: IO[bytes]) -> IO[bytes]:
    """A ZIP file is read from its end, so a stream must be held whole, if it starts as one does."""
    # Only these are known to seek cheaply: a compressed stream starts again for each step back.
    plain = type(file) in (io.BytesIO, io.BufferedReader, io.BufferedRandom, io.FileIO)
    if plain and file.seekable() and not file.tell():
        return file
    start = b""
    while len(start) < len(_MAGIC) and (part := file.read(len(_MAGIC) - len(start))):
        start += part
    return io.BytesIO(start + file.read() if start == _MAGIC else start)


def _member(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """Its stated size is checked before memory is taken."""
    with archive.open(name) as member:
        require(np.lib.format.read_magic(member) == (1, 0), "an array has a new layout")
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        size = archive.getinfo(name).file_size - member.tell()
        require(dtype.kind in _KINDS and not fortran, "an array has the wrong type")
        require(math.prod(shape) * dtype.itemsize == size, "an array has the wrong size")
        array = np.empty(shape, dtype)
        content = array.reshape(-1).view(np.uint8).data
        for start in range(0, size, _PIECE):
            content[start : start + _PIECE] = member.read(min(_PIECE, size - start))
    return array


class Reader:
    def __init__(self, header: str | bytes, member: Callable[[str], NDArray[Any]]) -> None:
        self._member, self.header = member, json.loads(header)
        self._arrays: dict[str, NDArray[Any]] = {}
        require(self.header["format"] == "lrss", "it has another format's header")
        self.version = version = self.header["version"]
        require(type(version) is int and version >= 1, "it has no version")
        if version > VERSION:
            raise Unreadable(
                f"has format version {version}, newer than the {VERSION} that this lrss reads; "
                "upgrade lrss."
            )

    def raw(self, reference: Any) -> NDArray[Any]:
        """An array of numbers or times, in C's order."""
        if isinstance(reference, np.ndarray):  # one that a migration made
            return np.asarray(reference, order="C")
        if (name := reference["array"]) not in self._arrays:
            array = self._member(name)
            require(array.dtype.kind in _KINDS, "an array has the wrong type")
            self._arrays[name] = np.asarray(array, array.dtype.newbyteorder("="), order="C")
        return self._arrays[name]

    def array(
        self, reference: Any, *shape: int | None, dtype: Any = np.float64, finite: bool = True
    ) -> Any:
        """An array of this shape, where None stands for any length."""
        array = self.raw(reference)
        fits = array.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
        )
        require(fits and array.dtype == dtype, f"an array has shape {array.shape}, not {shape}")
        require(not finite or np.isfinite(array).all(), "an array is not finite")
        return array


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
