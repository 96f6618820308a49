"""All that a router could know if it had erased nothing, and had overheard every message."""

import contextlib
from collections import defaultdict
from unittest import mock

from meshkey.crypto import bls, dealing, sealing
from meshkey.crypto.errors import Invalid
from meshkey.crypto.shamir import ORDER, Share, lagrange_weights
from meshkey.protocol.errors import Refused
from meshkey.protocol.router.exchange import _context
from meshkey.protocol.trust import read_manifest
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.manifest import Manifest
from meshkey.protocol.wire.messages import (
    Amendment,
    Answer,
    Ask,
    CommandReply,
    Deal,
    DealOrder,
    Inbound,
    Offer,
    Secrets,
    Transcript,
)

_RECIPIENTS = {}


@contextlib.contextmanager
def keeping_discarded_keys():
    """A `Thief` can use only the sealing keys that are made in here."""
    make = sealing.Recipient.__init__

    def keep(recipient, *arguments):
        make(recipient, *arguments)
        _RECIPIENTS[recipient.public_key] = recipient

    try:
        with mock.patch.object(sealing.Recipient, "__init__", keep):
            yield
    finally:
        _RECIPIENTS.clear()


def body_of(payload):
    """With no check of the signature, which would take longer than all the rest."""
    return envelope.decode(envelope.unwrap(payload).body, Inbound | CommandReply | Answer)


class Thief:
    def __init__(self, world):
        self._world, self._unread = world, []
        self._agendas, self._offers, self._deals = {}, defaultdict(list), defaultdict(dict)
        self._asks, self._boxes, self._slots = {}, defaultdict(list), defaultdict(set)
        self._cores, self._manifests = {}, {}
        world.tap = lambda sender, payload: self._unread.append((sender, payload))

    def members(self):
        """Routers that pieces were made for."""
        self._read()
        return {core.peer.name for agenda in self._agendas.values() for core in agenda.members}

    def slots(self, name):
        """The sessions of which it has been sent a partial or the signature."""
        self._read()
        while self._boxes[name]:
            key, box, context = self._boxes[name].pop()
            secrets = envelope.decode(_RECIPIENTS[key].open(box, context), Secrets)
            self._slots[name] |= {each.slot for each in secrets}
        return self._slots[name]

    def service_keys(self, names):
        """The public keys whose private keys these routers can work out together."""
        self._read()
        found = set()
        for ceremony, agenda in self._agendas.items():
            members = [(i, c.peer.name) for i, c in enumerate(agenda.members, 1)]
            ours = [(index, name) for index, name in members if name in names]
            shares = [each for who in ours if (each := self._share(ceremony, agenda, *who))]
            if len(shares) >= agenda.threshold:
                weights = lagrange_weights([each.index for each in shares])
                found.add(bls.public_key(sum(weights[s.index] * s.value for s in shares) % ORDER))
        return found

    def _share(self, ceremony, agenda, member, name):
        reshare, pieces = bool(agenda.old_dealers), {}
        members = [core.peer.name for core in agenda.members]
        numbered = self._cores[ceremony] if reshare else members
        for dealer, deal in self._deals[ceremony].items():
            index = numbered.index(dealer) + 1
            context = b"meshkey/1/deal\0" + ceremony + bytes([index, member])
            for key in self._offers[ceremony, name]:
                with contextlib.suppress(Invalid, IndexError):
                    opened = _RECIPIENTS[key].open(deal.boxes[member - 1], context)
                    pieces[index] = Share.from_bytes(member, opened)
        whole = len(pieces) == len(agenda.old_dealers or members)
        return dealing.assemble_share(pieces, reshare=reshare) if whole else None

    def _note_agenda(self, agenda):
        """Under each id that it may have: the root's, or a tender's from any such manifest."""
        encoded = self._world.root.network + envelope.msgpack.encode(agenda)
        bases = [item for item in self._manifests.items() if item[1].version == agenda.base_version]
        for payload, base in bases or [(b"", None)]:
            for bond in (b"", envelope.digest(payload)):
                self._agendas[ceremony := envelope.digest(encoded + bond)] = agenda
                self._cores[ceremony] = base.core_names if base else []

    def _read(self):
        root = self._world.root
        for sender, payload in dict.fromkeys(self._unread):
            match message := body_of(payload):
                case Manifest() | Amendment():
                    with contextlib.suppress(Refused):
                        signed = read_manifest(root, payload)
                        self._manifests[signed.payload] = signed.body
                case DealOrder() | Transcript():
                    self._note_agenda(message.agenda)
                    for each in getattr(message, "deals", ()):  # A dealer may have dealt twice.
                        signer, deal = envelope.read(root, each, Deal)
                        self._deals[deal.agenda][signer.name] = deal
                case Offer():
                    self._offers[message.agenda, sender] += [
                        message.sealing_key,
                        *message.dealer_keys,
                    ]
                case Deal():
                    self._deals[message.agenda].setdefault(sender, message)
                case Ask():
                    self._asks[envelope.digest(payload)] = (sender, message.sealing_key)
                case Answer() if message.box and message.request in self._asks:
                    asker, key = self._asks[message.request]
                    self._boxes[asker].append((key, message.box, _context(message.request, sender)))
        self._unread.clear()
