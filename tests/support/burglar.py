"""A thief with a delegate's folder. He skips the controller's checks, and signs what he likes."""

import contextlib
import os

import msgspec
from msgspec import msgpack

from meshkey.controller.mesh.inventory import InventoryCopy
from meshkey.protocol import amendments as rules
from meshkey.protocol.ceremony.coordinator import Blame, coordinate
from meshkey.protocol.errors import Refused
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.manifest import newest_of
from meshkey.protocol.wire.messages import Agenda, Amendment, Draft, Proposal
from support.thief import body_of
from support.world import CONTROLLER


class Burglar:
    """The `stolen` routers sign anything for him."""

    def __init__(self, world, folder, stolen=""):
        self.world, self.stolen, self.name = world, stolen, folder.name
        self.inventory = InventoryCopy(folder)
        with self.inventory.speaker() as self.identity:
            pass

    def send(self, name, message):
        """The reply, read and as signed. None if there is none."""
        payload = message if isinstance(message, bytes) else envelope.sign(self.identity, message)
        self.world.tap(CONTROLLER, payload)
        router = self.world.machines[name].router
        reply = router and router.serve(os.urandom(4).hex(), payload, self.world.clock(name))
        if reply:
            self.world.tap(name, reply)
        return reply and (body_of(reply), reply)

    def held(self, name=None):
        """That router's manifest, or the newest of all."""
        routers = [self.world.running[name]] if name else self.world.running.values()
        return newest_of(each.manifest for each in routers if each.manifest)

    def cores(self, names):
        return tuple(map(self.inventory.core, names))

    def ceremony(self, members, threshold=None, dealers=(), held=None):
        """The commitments, or None if a router has refused."""
        held = held or self.held()
        threshold = threshold or held.body.threshold
        agenda = Agenda(os.urandom(16), held.body.version, members, threshold, tuple(dealers))
        with contextlib.suppress(Blame, Refused, TypeError):
            bond = envelope.digest(held.payload)
            rounds, replies = coordinate(self.world.root, agenda, held.body, bond), None
            try:
                while True:
                    peers, message = rounds.send(replies)
                    replies = tuple(self.send(peer.name, message)[1] for peer in peers)
            except StopIteration as done:
                return done.value
        return None

    def draft(self, members, commitments, held=None, **changes):
        """An honest one, but for the `changes`."""
        held = held or self.held()
        old, generations = held.body, held.body.generations
        if commitments[0] != old.commitments[0]:
            name = next(iter(self.world.running.keys() - {*self.stolen}))
            now = self.world.running[name].status(self.world.clock(name)).time
            generations = rules.generations_after(old, commitments[0], now, now + 5)
        tenders = rules.tenders_after(held, self.name)
        return msgspec.structs.replace(
            Draft(old.version + 1, members, commitments, generations, tenders), **changes
        )

    def amendment(self, draft, held=None, *, consents=None):
        """With every signature that he can get."""
        held, encoded = held or self.held(), msgpack.encode(draft)
        asked = Proposal(encoded)
        consents = consents or self._signatures(held.body.cores, asked, rules.CONSENT, held)
        asked = Proposal(encoded, consents)
        endorsements = self._signatures(draft.cores, asked, rules.ENDORSEMENT, held.by_root)
        return Amendment(held.by_root.payload, encoded, endorsements)

    def publish(self, message, to=None):
        """Whether any of these honest routers has taken it."""
        payload = envelope.sign(self.identity, message)
        names = [name for name in to or self.world.running if name in self.world.running]
        for name in names:
            self.send(name, payload)
        taken = (self.world.running[name].manifest for name in names if name not in self.stolen)
        return any(each and each.payload == payload for each in taken)

    def change(self, names, *, fresh, **changes):
        """The amendment of a whole change, or None if its ceremony was refused."""
        held, members = self.held(), self.cores(names)
        dealers = () if fresh else held.body.core_names[: held.body.threshold]
        commitments = self.ceremony(members, dealers=dealers)
        return commitments and self.amendment(self.draft(members, commitments, **changes))

    def _signatures(self, cores, proposal, purpose, about):
        def signature(name):
            if name in self.stolen:
                signed = rules.statement(about, proposal.draft)
                return self.world.machines[name].identity.sign(purpose, signed)
            reply = self.send(name, proposal)
            return getattr(reply and reply[0], "signature", b"")

        return tuple(signature(core.peer.name) for core in cores)
