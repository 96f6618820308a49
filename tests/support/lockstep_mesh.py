"""Real routers on a virtual clock and network."""

import errno
import os
from collections import Counter

from meshkey.crypto.identity import Authority
from meshkey.protocol.ceremony import coordinator
from meshkey.protocol.router import events
from meshkey.protocol.router.router import Router
from meshkey.protocol.stored import MemoryStore
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.manifest import (
    Core,
    Generation,
    Manifest,
    Peer,
    Schedule,
    SignedManifest,
)
from meshkey.protocol.wire.messages import Agenda

# Session s runs from 100 s - 90 to 100 s + 10, and opens 50 seconds before it starts.
SCHEDULE = Schedule(25, 4)


class Disk(MemoryStore):
    full = has_failed = False

    def write(self, name, data):
        if self.full:
            self.has_failed = True
            raise OSError(errno.ENOSPC, "No space left on device")
        super().write(name, data)


class LockstepMesh:
    """Routers a, b, c ... in which each has the next and the last as its neighbours."""

    def __init__(self, names="abcdefg"):
        self.authority = Authority.create()
        self.root, self.operator = self.authority.root, self.authority.operator()
        self.identities = {name: self.authority.new_router(name) for name in names}
        self.stores = {name: Disk() for name in names}
        self.events = {name: [] for name in names}
        self.now, self.manifest, self.routers = 0.0, None, {}
        self.in_transit = lambda sender, receiver, reply: reply
        for name in names:
            self.boot(name)

    def boot(self, name):
        names = list(self.identities)
        near = [n for n in names if abs(names.index(n) - names.index(name)) == 1]
        self.routers[name] = Router(
            self.identities[name],
            self.root,
            self.stores[name],
            now=self.now,
            boot_id=os.urandom(8).hex(),
            neighbours=[self.core(each).peer for each in near],
            bootstrap_key=b"old password",
        )

    def stop(self, names):
        for name in names:
            del self.routers[name]

    def core(self, name):
        return Core(Peer(name, "127.0.0.1", 1), self.identities[name].public_key)

    def ceremony(self, cores, threshold, dealers=""):
        """The next manifest, not yet pushed."""
        old = self.manifest.body if self.manifest else None
        members, version = tuple(map(self.core, cores)), old.version if old else 0
        agenda = Agenda(os.urandom(16), version, members, threshold, tuple(dealers))
        rounds, replies = coordinator.coordinate(self.root, agenda, old), None
        while True:
            try:
                peers, message = rounds.send(replies)
            except StopIteration as done:
                first = Generation(1, done.value[0], SCHEDULE, 0, 10, 1)
                return Manifest(version + 1, members, done.value, (first,))
            replies = tuple(self._command(peer.name, message) for peer in peers)

    def _command(self, name, message):
        payload = self.routers[name].serve("@", envelope.sign(self.operator, message), self.now)
        return self.in_transit(name, "@", payload)

    def push(self, manifest, to="a"):
        self.manifest = SignedManifest.sign(self.operator, manifest)
        self.routers[to].serve("@", self.manifest.payload, self.now)

    def run_until(self, end):
        while self.now < end:
            self.now += 0.5
            for name, router in self.routers.items():
                router.tick(self.now)
                for event in router.take_events():
                    self.events[name].append(event)
                    if isinstance(event, events.Send) and event.peer.name in self.routers:
                        reply = self.routers[event.peer.name].serve(name, event.payload, self.now)
                        if reply and (reply := self.in_transit(event.peer.name, name, reply)):
                            router.hear(event.peer.name, reply, self.now)

    def the_key(self):
        """The one key that all running routers hold."""
        (key,) = {router.ring(self.now).current for router in self.routers.values()}
        return key

    def outcomes(self, name):
        return Counter(e.outcome for e in self.events[name] if isinstance(e, events.Exchanged))

    def refusals(self, name):
        """Those since the last tick."""
        return [e.reason for e in self.routers[name].take_events() if isinstance(e, events.Dropped)]


def keyed_mesh():
    """A (5,3) service on a to e, at time 20."""
    mesh = LockstepMesh()
    mesh.push(mesh.ceremony("abcde", 3))
    mesh.run_until(20)
    return mesh
