"""R's serialisation with everything but data taken out, for the files that rdata cannot parse whole.

It fails on many functions, environments and fitted models. The type numbers are R's own.
"""

import io
import struct

_SYMBOL, _PAIR_LIST, _ENVIRONMENT, _STRING, _BYTECODE, _POINTER, _WEAK_REFERENCE, _S4 = 1, 2, 4, 9, 21, 22, 23, 25
_COMPACT, _REPEAT_USE, _REPEAT_DEFINITION, _REFERENCE = 238, 243, 244, 255
_CELLS = (_PAIR_LIST, 3, 5, 6, 17)  # also functions, promises, calls and dots
_ATTRIBUTED_CELLS = (239, 240)
_PACKAGES = (247, 248, 249)
_CONSTANTS = (241, 242, 250, 251, 252, 253, 254)
_LISTS = (16, 19, 20)
_ITEM_BYTES = {7: 1, 8: 1, _STRING: 1, 10: 4, 13: 4, 14: 8, 15: 16, 24: 1}
_DATA = (_STRING, 10, 13, 14, 15, 16, 19)
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_NULL = struct.pack(">i", 254)


def data_only(raw: bytes) -> bytes:
    """An uncompressed stream, with NULL for every object that is not a vector or a list."""
    stream = _Stream(raw)
    if b"X\n" not in raw[:7]:
        raise ValueError("it is not in R's usual binary format")
    stream.take(raw.index(b"X\n") + 2)
    version, _, _ = stream.integer(), stream.integer(), stream.integer()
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
        kind, head = flags & 0xFF, struct.pack(">i", flags)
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
            _, kind = self.integer(), self.integer()
        if kind == _REPEAT_USE:
            self.integer()
        elif kind == _BYTECODE:
            self.item()
            for _ in range(self.integer()):
                self._skip_compiled(self.integer())
        elif kind in (_PAIR_LIST, 6, *_ATTRIBUTED_CELLS):
            self.items(1 + (kind in _ATTRIBUTED_CELLS))
            self._skip_compiled(self.integer())
            self._skip_compiled(self.integer())
        else:
            self.item()
