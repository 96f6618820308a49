"""Real link state machines on a virtual clock, over a model of the kernel's MACsec.

The model is as strict as the kernel about the order of changes, and fails on a reused GCM nonce.
"""

import random
from collections import Counter
from dataclasses import dataclass

from meshkey.crypto import schedule
from meshkey.crypto.identity import Authority
from meshkey.protocol.keyring import Key, KeyRing
from meshkey.protocol.membership import events
from meshkey.protocol.membership.events import OWN, Association, Channels
from meshkey.protocol.membership.frames import EVERYONE, Cipher
from meshkey.protocol.membership.handshake import Membership
from meshkey.protocol.membership.keys import AcceptedKeys
from meshkey.protocol.wire.manifest import Position

TOLERANCE, WINDOW, STEP = 30, 1024, 0.25


def key(index, generation=1):
    position = Position(generation, 1, index)
    return Key(position, schedule.derive(b"test", repr(position)))


def timetable(*starts):
    """A ring for each time, from pairs of when a key starts and the key."""

    def ring(time):
        begun = [each for start, each in starts if start <= time]
        later = [each for start, each in starts if start > time]
        return KeyRing(begun[-1] if begun else None, later[0] if later else None)

    return ring


def every(seconds):
    return lambda time: KeyRing(key(index := max(0, int(time // seconds))), key(index + 1))


@dataclass
class Installed:
    label: bytes
    packet: int
    cipher: Cipher


class Kernel:
    def __init__(self, address, used):
        self.address, self._used = address, used
        self.sending, self.channels = 0, {OWN: {}}

    def read(self):
        return Channels(
            self.sending,
            {
                channel: {n: Association(each.label, each.packet) for n, each in held.items()}
                for channel, held in self.channels.items()
            },
        )

    def change(self, event):
        match event:
            case events.OpenChannel(channel):
                assert channel not in self.channels
                self.channels[channel] = {}
            case events.CloseChannel(channel):
                del self.channels[channel]
            case events.Install(channel, number, association, cipher):
                assert number not in self.channels[channel]
                if channel == OWN:
                    assert cipher.key not in self._used, "a transmit key was installed twice"
                    self._used.add(cipher.key)
                installed = Installed(association.label, association.packet, cipher)
                self.channels[channel][number] = installed
            case events.Remove(channel, number):
                assert (channel, number) != (OWN, self.sending)
                del self.channels[channel][number]
            case events.RefuseBelow(channel, number, packet):
                assert packet > self.channels[channel][number].packet
                self.channels[channel][number].packet = packet
            case events.Switch(number):
                assert number in self.channels[OWN]
                self.sending = number

    def encrypt(self):
        if own := self.channels[OWN].get(self.sending):
            own.packet += 1
            return self.address, self.sending, own.packet - 1, own.cipher
        return None

    def accepts(self, frame):
        if frame is None:
            return False
        address, number, packet, cipher = frame
        held = self.channels.get(address, {}).get(number)
        if not held or held.cipher != cipher or packet < held.packet:
            return False
        held.packet = max(held.packet, packet + 1 - WINDOW)
        return True


class Station:
    def __init__(self, link, identity, address, ring):
        self.link, self.identity, self.address, self.ring = link, identity, address, ring
        self.root, self.manifest, self.lead = link.authority.root, None, 0.0
        self.rejected, self.switches = Counter(), []
        self.reboot()

    def reboot(self):
        self.kernel = Kernel(self.address, self.link.used_keys)
        self.restart()

    def restart(self):
        self.keys = AcceptedKeys(self.root.network, TOLERANCE)
        self._follow()
        self.machine = Membership(
            self.identity, self.root, self.address, self.keys, self.kernel.read(), self.link.now
        )

    def stop(self):
        self.machine = None

    @property
    def proven(self):
        return "".join(sorted(self.machine.proven(self.link.now).values()))

    @property
    def sender_key(self):
        return self.kernel.channels[OWN][self.kernel.sending].cipher.key

    def step(self):
        self._follow()
        if self.link.now >= self.machine.round_at:
            assert self.machine.agrees_with(self.kernel.read())
            self.machine.begin_round(self.kernel.read(), self.link.now)
        self.machine.tick(self.link.now)
        assert self.machine.wake_at > self.link.now
        return self._act()

    def hear(self, address, frame):
        self.machine.hear(address, frame, self.link.now)
        return self._act()

    def _follow(self):
        self.keys.follow(self.ring(self.link.now + self.lead), self.manifest, self.link.now)

    def _act(self):
        sent = []
        for event in self.machine.take_events():
            if isinstance(event, events.Transmit):
                sent.append(event)
            elif isinstance(event, events.Rejected):
                self.rejected[event.reason] += 1
            else:
                self.kernel.change(event)
            if isinstance(event, events.Switch):
                self.switches.append((self.link.now, event.confirmed))
        return sent


class VirtualLink(dict):
    """Stations by name, all in range of each other."""

    def __init__(self, names, ring, seed=0):
        self.authority, self.random = Authority.create(), random.Random(seed)
        self.now, self.used_keys, self.captured = 0.0, set(), []
        self.drops = lambda sender, receiver, event: False
        for name in names:
            self.add(name, ring)

    def add(self, name, ring):
        address = bytes([2, 0, 0, 0, 0, len(self)])
        self[name] = Station(self, self.authority.new_router(name), address, ring)
        return self[name]

    def run_until(self, end):
        """Each station sends one frame a step. Returns the losses, by sender and receiver."""
        lost = Counter()
        while self.now < end:
            self.now += STEP
            for name, station in self.items():
                if station.machine:
                    self._spread(name, station.step())
                lost.update(name + other for other in self._deaf_to(name))
        return lost

    def _deaf_to(self, name):
        frame = self[name].kernel.encrypt()
        return [n for n, each in self.items() if n != name and not each.kernel.accepts(frame)]

    def _spread(self, sender, sent):
        for event in sent:
            self.captured.append((sender, event))
            for name, station in self.items():
                addressed = name != sender and event.address in (EVERYONE, station.address)
                if addressed and station.machine and not self.drops(sender, name, event):
                    self._spread(name, station.hear(self[sender].address, event.frame))


def joined(names="abc", ring=None, seed=0):
    """At time 5, when all have proven themselves."""
    link = VirtualLink(names, ring or every(60), seed)
    link.run_until(5)
    return link
