#!/usr/bin/python3
"""A stdio plugin that takes and returns bytes, dates, big integers and maps: see docs/wire-formats.md."""
import datetime
import json
import os
import sys

import msgpack

MAP, BIG_INTEGER, UTF16 = 1, 2, 3
LINE_START, END = b'\n{"', b"\nend\n"
OFFER = {"encodings": ["msgpack"]}
source, sink = sys.stdin.buffer, sys.stdout.buffer


class Map:
    """A JavaScript Map. It holds pairs, since its keys need not be hashable."""

    def __init__(self, pairs):
        self.pairs = list(pairs)


def read_extension(code, data):
    if code == MAP:
        items = unpack(data)
        return Map(zip(items[::2], items[1::2]))
    if code == BIG_INTEGER:
        return int.from_bytes(data, "big", signed=True)
    if code == UTF16:
        return data.decode("utf-16-le", "surrogatepass")
    raise ValueError(f"unknown extension {code}")


def write_extension(value):
    if isinstance(value, Map):
        return msgpack.ExtType(MAP, pack([item for pair in value.pairs for item in pair]))
    if isinstance(value, int):
        size = value.bit_length() // 8 + 1
        return msgpack.ExtType(BIG_INTEGER, value.to_bytes(size, "big", signed=True))
    raise TypeError(type(value).__name__)


def unpack(data):
    return msgpack.unpackb(data, ext_hook=read_extension, timestamp=3)


def pack(value):
    return msgpack.packb(value, default=write_extension, datetime=True)


def send(fields, body=b""):
    sink.write(b"\n" + json.dumps(fields).encode() + b"\n" + body)
    sink.flush()


METHODS = {
    "echo": lambda request: request,
    "types": lambda request: [type(item).__name__ for item in request],
    "text": ascii,
    "next": lambda request: {
        "bytes": request["bytes"][::-1],
        "date": request["date"] + datetime.timedelta(days=1),
        "big": request["big"] + 1,
        "map": Map((value, key) for key, value in request["map"].pairs),
        "native": {1: 2**40, b"k": 2**63},
    },
}


def execute(message):
    if message.get("inexact"):
        return send({"id": message["id"], "error": "not run", "error_code": "SEND_PACKED"})
    if "msgpack_bytes" in message:
        body = source.read(message["msgpack_bytes"])
        assert source.read(len(END)) == END
        message["payload"] = unpack(body.replace(LINE_START + b"\0", LINE_START))
    result = METHODS[message["context"]["method"]](message["payload"])
    if message.get("accept") != "msgpack":
        return send({"id": message["id"], "result": result})
    body = pack(result).replace(LINE_START, LINE_START + b"\0")
    send({"id": message["id"], "msgpack_bytes": len(body)}, body + END)


if "PLUGIN_ENCODINGS" in os.environ:
    send(OFFER)
for line in source:
    message = json.loads(line)
    if message["method"] == "execute":
        execute(message)
    else:
        send({"id": message["id"], "result": {"name": "values", "version": "1.0.0", **OFFER}})
