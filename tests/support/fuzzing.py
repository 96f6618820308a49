"""One case of fuzzing: a valid message or record, edited as some bytes say, given to a router.

Signatures would stop random bytes at the door, so the edited message is signed by whoever may send
it. Whatever comes, the router must run on. `make fuzz` lets atheris choose the bytes.
"""

import contextlib
import copy
import json
import math
import sys
from functools import cache

from msgspec import msgpack

from meshkey.protocol.router import events
from meshkey.protocol.router.router import Router
from meshkey.protocol.stored import MemoryStore, NewerFormat
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.messages import CommandReply, Report
from support.lockstep_mesh import LockstepMesh

VALUES = [None, True, 0, 1, -1, 2, 255, 2**31, 2**53, 2**63, 0.0, 0.1, 1e12, 1e308, -1e308]
VALUES += [math.nan, math.inf, "", "a", "b", "\n", "é" * 500, b"", bytes(32), bytes(48), [], [[]]]


class _Recorded(LockstepMesh):
    def __init__(self):
        self.bodies = {}
        super().__init__("abcd")

    def boot(self, name):
        super().boot(name)
        serve = self.routers[name].serve

        def recording(origin, payload, now):
            reply = serve(origin, payload, now)
            for each in filter(None, (payload, reply)):
                body = msgpack.decode(envelope.unwrap(each).body)
                self.bodies[body[0], len(each) // 50] = body
            return reply

        self.routers[name].serve = recording


@cache
def _mesh():
    mesh = _Recorded()
    mesh.push(mesh.ceremony("abc", 2))
    mesh.run_until(90)
    mesh.ceremony("abd", 2, dealers="ab")
    mesh.bodies["inquiry", 0] = ["inquiry", bytes(16), True, True, True, ["b"]]
    mesh.bodies["introduction", 0] = ["introduction", "a", 1, [["b", "127.0.0.1", 1]]]
    manifest = next(body for (kind, _), body in mesh.bodies.items() if kind == "manifest")
    mesh.bodies["manifest", 0] = [*manifest[:5], [["d", bytes(32), 1]], 1, bytes(8)]
    terms = [bytes(16), "boot", 1.0, "keyed", 10.0, 20.0, 200.0]
    mesh.bodies["trial", 0] = ["trial", "a", terms]
    mesh.bodies["verdict", 0] = ["verdict", bytes(16), "keyed"]
    return mesh


def _edit(tree, data):
    while len(data) >= 2:
        spots, todo = [], [tree]
        while todo:
            node = todo.pop()
            for key in node if isinstance(node, dict) else range(len(node)):
                spots.append((node, key))
                todo += [node[key]] * isinstance(node[key], list | dict)
        (node, key), how, data = spots[data[0] % len(spots)], data[1], data[2:]
        if how < 200:
            node[key] = copy.deepcopy(VALUES[how % len(VALUES)])
        elif how < 220 and isinstance(node[key], list):
            node[key] = copy.deepcopy(node[key] * 2)[: how - 200]
        elif how < 240 and isinstance(node[key], int | float):
            node[key] += how - 230
        else:
            source, at = spots[how * 7 % len(spots)]
            node[key] = copy.deepcopy(source[at])
    return tree


def run_case(data):
    if len(data) < 2:
        return
    mesh, door, pick, data = _mesh(), data[0] % 6, data[1], data[2:18]
    store, now = MemoryStore(mesh.stores["a"]), mesh.now
    if door == 0:
        record = sorted(store)[pick % len(store)]
        document = json.loads(store[record])
        if record == "sessions" and pick > 127:
            document["boot_id"] = "this boot"
        store[record] = json.dumps(_edit(document, data), default=bytes.hex).encode()
    with contextlib.suppress(NewerFormat):
        router = Router(mesh.identities["a"], mesh.root, store, now=now, boot_id="this boot")
        router.tick(now)
        body = copy.deepcopy(list(mesh.bodies.values())[pick % len(mesh.bodies)])
        sent = [each for each in router.take_events() if isinstance(each, events.Send)]
        if sent and body[0] == "answer":
            body[1] = envelope.digest(sent[-1].payload)
        if body[0] == "manifest":
            body[1] += 1
        signer = mesh.operator if door == 1 else mesh.identities["b"]
        payload = envelope.sign(signer, _edit(body, data) if door else body)
        if door == 5:
            payload = msgpack.encode(_edit(msgpack.decode(payload), data))
        {3: router.hear, 4: router.carry}.get(door, router.serve)("b", payload, now)
        _runs_on(mesh, router, now)


def _runs_on(mesh, router, now):
    for later in (now, now + 30, now + 1e6):
        router.tick(later)
        router.ring(later)
        assert router.wake_at(later) > later, "it would spin"
    inquiry = envelope.sign(mesh.operator, ["inquiry", bytes(16)])
    reply = router.serve("@", inquiry, later)
    assert isinstance(envelope.read(mesh.root, reply, CommandReply)[1], Report)


if __name__ == "__main__":
    import atheris

    _mesh()
    for name, module in list(sys.modules.items()):
        for value in vars(module).values() if name.startswith("meshkey.") else ():
            for each in vars(value).values() if isinstance(value, type) else [value]:
                if getattr(each, "__module__", None) == name and hasattr(each, "__code__"):
                    atheris.instrument_func(each)
    atheris.Setup(sys.argv, run_case)
    atheris.Fuzz()
