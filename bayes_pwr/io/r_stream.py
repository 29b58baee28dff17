"""R's serialisation with everything but data taken out, for the files that rdata cannot parse whole.

It fails on many functions, environments and fitted models. The type numbers are R's own.
"""

import io
import struct

_SYMBOL = 1
_PAIR_LIST = 2
_ENVIRONMENT = 4
_CALL = 6
_STRING = 9
_BYTECODE = 21
_POINTER = 22
_WEAK_REFERENCE = 23
_S4 = 25
_COMPACT = 238
_REPEAT_USE = 243
_REPEAT_DEFINITION = 244
_REFERENCE = 255
_CELLS = (_PAIR_LIST, 3, 5, _CALL, 17)  # also functions, promises and dots
_ATTRIBUTED_CELLS = (239, 240)
_PACKAGES = (247, 248, 249)
_CONSTANTS = (241, 242, 250, 251, 252, 253, 254)
_LISTS = (16, 19, 20)  # of strings, of anything, and of expressions
# Built-in functions' names; strings; and logical, integer, double, complex and raw vectors.
_ITEM_BYTES = {7: 1, 8: 1, _STRING: 1, 10: 4, 13: 4, 14: 8, 15: 16, 24: 1}
_DATA = (_STRING, 10, 13, 14, 15, 16, 19)
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_NULL = struct.pack(">i", 254)


def data_only(raw: bytes) -> bytes:
    """An uncompressed stream, with NULL for every object that is not a vector or a list."""
    stream = _Stream(raw)
    if b"X\n" not in raw[:7]:
        raise ValueError("it is not in R's usual binary format")
    stream.take(raw.index(b"X\n") + 2)
    version = stream.integer()
    stream.take(8)  # the versions of R that wrote it, and that can read it
    if version == 3:
        stream.take(stream.integer())  # the encoding
    return raw[: stream.tell()] + stream.item()


class _Stream(io.BytesIO):
    def __init__(self, raw: bytes) -> None:
        super().__init__(raw)
        self.references: list[bytes] = []

    def take(self, size: int) -> bytes:
        taken = self.read(size)
        if len(taken) < size:
            raise EOFError("the file is truncated")
        return taken

    def integer(self) -> int:
        return struct.unpack(">i", self.take(4))[0]

    def item(self) -> bytes:
        """One object. References are written out in full, since leaving objects out would renumber them."""
        flags = self.integer()
        kind = flags & 0xFF
        head = struct.pack(">i", flags)
        if kind == _REFERENCE:
            return self.references[(flags >> 8 or self.integer()) - 1]
        if kind == _SYMBOL:
            self.references.append(head + self.item())
            return self.references[-1]
        if kind == _COMPACT:
            return head + self.items(3)
        if kind in _CELLS:
            body = self.items(bool(flags & _HAS_ATTRIBUTES) + bool(flags & _HAS_TAG) + 2)
            return head + body if kind == _PAIR_LIST else _NULL
        if kind in (*_PACKAGES, _ENVIRONMENT):
            self.references.append(_NULL)
            self.integer()
            self.items(4 if kind == _ENVIRONMENT else self.integer())
            return _NULL
        if kind in _CONSTANTS:
            return _NULL
        body = self._contents(kind) + self.items(bool(flags & _HAS_ATTRIBUTES))
        return head + body if kind in _DATA else _NULL

    def items(self, count: int) -> bytes:
        return b"".join([self.item() for _ in range(count)])

    def _contents(self, kind: int) -> bytes:
        if kind in _ITEM_BYTES or kind in _LISTS:
            size = self.integer()
            body = self.items(size) if kind in _LISTS else self.take(max(size, 0) * _ITEM_BYTES[kind])
            return struct.pack(">i", size) + body
        if kind in (_POINTER, _WEAK_REFERENCE):
            self.references.append(_NULL)
            self.items(2 if kind == _POINTER else 0)
        elif kind == _BYTECODE:
            self.integer()
            self._skip_compiled(kind)
        elif kind != _S4:
            raise ValueError(f"it holds an object of the unknown type {kind}")
        return b""

    def _skip_compiled(self, kind: int) -> None:
        if kind == _REPEAT_DEFINITION:
            self.integer()  # its place in the table of repeats
            kind = self.integer()
        if kind == _REPEAT_USE:
            self.integer()
        elif kind == _BYTECODE:
            self.item()
            for _ in range(self.integer()):
                self._skip_compiled(self.integer())
        elif kind in (_PAIR_LIST, _CALL, *_ATTRIBUTED_CELLS):
            self.items(1 + (kind in _ATTRIBUTED_CELLS))
            self._skip_compiled(self.integer())
            self._skip_compiled(self.integer())
        else:
            self.item()
