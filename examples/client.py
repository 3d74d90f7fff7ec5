#!/usr/bin/env python3
"""A Larder client written from docs/protocol.md, on the stock `websockets` package.

    client.py ws://127.0.0.1:7441 put notes.txt < local.txt
    client.py ws://127.0.0.1:7441 cat notes.txt
    client.py ws://127.0.0.1:7441 ls /

If the proxy needs a token, set LARDER_TOKEN.
"""

import asyncio
import base64
import itertools
import json
import os
import sys

import websockets

PIECE = 256 * 1024


class LarderError(Exception):
    def __init__(self, error):
        # A file error has a name, such as ENOENT. A protocol error has only a code.
        self.errno = error.get("data", {}).get("errno", error["code"])
        super().__init__(f"{error['message']} ({self.errno})")


class Larder:
    """Makes one call at a time, so the next message is always its answer."""

    def __init__(self, socket):
        self.socket = socket
        self.ids = itertools.count(1)

    async def call(self, method, **params):
        await self.socket.send(json.dumps({"jsonrpc": "2.0", "id": next(self.ids), "method": method, "params": params}))
        answer = json.loads(await self.socket.recv())
        if "error" in answer:
            raise LarderError(answer["error"])
        return answer["result"]


# A failure ends the program. That closes the connection, and the proxy then drops what was not published.


async def put(larder, path):
    fd = (await larder.call("open", path=path, mode="create", truncate=True, deferred=True))["fd"]
    while piece := sys.stdin.buffer.read(PIECE):
        await larder.call("write", fd=fd, data=base64.b64encode(piece).decode())
    print("published version", (await larder.call("close", fd=fd))["version"])


async def cat(larder, path):
    fd = (await larder.call("open", path=path))["fd"]
    while piece := base64.b64decode((await larder.call("read", fd=fd, length=PIECE))["data"]):
        sys.stdout.buffer.write(piece)
    await larder.call("close", fd=fd)


async def ls(larder, path):
    cursor = {}
    while True:
        page = await larder.call("list", path=path, **cursor)
        for entry in page["entries"]:
            print(entry["kind"], entry["size"], repr(entry["name"]))
        if "cursor" not in page:
            return
        cursor = {"cursor": page["cursor"]}


COMMANDS = {"put": put, "cat": cat, "ls": ls}


async def main(url, command, path):
    async with websockets.connect(url, max_size=8 * 1024 * 1024) as socket:
        larder = Larder(socket)
        if token := os.environ.get("LARDER_TOKEN"):
            await larder.call("hello", token=token)
        await COMMANDS[command](larder, path)


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[2] not in COMMANDS:
        sys.exit(__doc__)
    try:
        asyncio.run(main(*sys.argv[1:]))
    except (LarderError, OSError, websockets.WebSocketException) as error:
        sys.exit(f"client.py: {error}")
