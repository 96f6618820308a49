"""One router's roll call, against neighbours that are honest, old, dead or lying."""

import random

import msgspec
import pytest

from meshkey.crypto.identity import Authority, Subject
from meshkey.protocol.membership.claims import CLAIMS_OF_A_ROUTER, MAX_CLAIMS, Claims, ClaimsRecord
from meshkey.protocol.membership.events import Rejected
from meshkey.protocol.membership.frames import Kind, pack, unpack
from meshkey.protocol.membership.roll_call import (
    MAX_STATIONS,
    STRANGERS,
    AddressProof,
    Block,
    Ping,
    RollCall,
    Transmit,
)
from meshkey.protocol.stored import decode_stored
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.links import PeerTest

AUTHORITY = Authority.create()
ME, HONEST, THIEF = (AUTHORITY.new_router(name) for name in ("me", "honest", "thief"))
A, B = "02:00:00:00:00:0a", "02:00:00:00:00:0b"
OLD, DEAD = "answers pings", "answers nothing"
STEP = 0.25


class Revoking:
    """All that the roll call asks of a manifest."""

    def __init__(self, *names):
        self.revokes = lambda name, _: name in names


class Air:
    def __init__(self):
        self.now, self.stations = 0.0, {}
        self.restart(ClaimsRecord())

    def restart(self, record=None):
        stored = msgspec.json.encode(record or self.claims.record)
        self.claims = Claims(decode_stored(stored, ClaimsRecord))
        self.roll = RollCall(ME, AUTHORITY.root, self.claims, self.now)
        self.blocked, self.sent = set(), 0

    def revoke(self, *names, grace=0):
        self.claims.follow(Revoking(*names), grace)

    def switch(self, **stations):
        """All peer anew, which undoes every block."""
        self.stations = {{"a": A, "b": B}[at]: who for at, who in stations.items()}
        self.roll.see(set(), self.now)
        self.blocked.clear()
        for address in self.stations:
            self.roll.peered(address, self.now)
        self._carry()

    def run(self, seconds):
        """Gives each finding on A that there was meanwhile."""
        seen = set()
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            if self.now % 2 == 0:
                self.roll.see(self.stations.keys(), self.now)
            if self.now >= self.roll.wake_at:
                self.roll.tick(self.now)
            self._carry()
            seen.add(self.roll.findings().get(A))
        return seen

    def _carry(self):
        while events := self.roll.take_events():
            for event in events:
                if isinstance(event, Block):
                    self.blocked.add(event.address)
                elif not isinstance(event, Rejected) and event.address not in self.blocked:
                    self.sent += 1
                    self._answer(event, self.stations.get(event.address, DEAD))

    def _answer(self, event, who):
        if isinstance(event, Ping) and who != DEAD:
            self.roll.hear_ping(event.payload, self.now)
        elif isinstance(event, Transmit) and who not in (OLD, DEAD):
            theirs = RollCall(who, AUTHORITY.root, Claims(ClaimsRecord()), self.now)
            theirs.address = event.address
            theirs.hear("02:00:00:00:00:01", event.frame, self.now)
            self.roll.hear(event.address, theirs.take_events()[0].frame, self.now)


@pytest.fixture
def air():
    return Air()


@pytest.mark.parametrize(
    ("who", "finding"),
    [
        (HONEST, PeerTest("honest")),
        (OLD, PeerTest()),
        (DEAD, PeerTest(mute=True, never_answered=True)),
    ],
)
def test_a_peer_gets_one_finding_and_keeps_it_though_keys_last_12_s(air, who, finding):
    seen = []
    for _ in range(30):
        air.switch()
        early = air.run(2)
        air.switch(a=who)
        seen.append(early | air.run(10))
    assert seen[0] <= {None, PeerTest("honest")}
    assert set().union(*seen) <= {None, finding} and set().union(*seen[4:]) == {finding}
    assert not air.blocked and air.sent < 60


def test_a_neighbours_restart_goes_unnoticed_and_a_dead_link_does_not(air):
    air.switch(a=HONEST)
    air.run(19)
    air.stations[A] = DEAD
    assert air.run(20) == {PeerTest("honest")}
    air.stations[A] = HONEST
    assert air.run(30) == {PeerTest("honest")}
    air.stations[A] = DEAD
    assert air.run(45) == {PeerTest("honest"), PeerTest("honest", mute=True)}
    air.stations[A] = HONEST
    assert air.run(21) == {PeerTest("honest"), PeerTest("honest", mute=True)}


def test_a_proof_counts_only_for_its_own_address_nonce_and_network(air):
    roll = air.roll
    roll.see({A, B}, 0)
    roll.tick(0), roll.tick(0)
    nonces = {each.address: unpack(each.frame)[1] for each in roll.take_events()}

    def refusal(who, nonce, address, now=1):
        roll.hear(A, pack(Kind.PROOF, envelope.sign(who, AddressProof(nonce, address))), now)
        return [each.reason for each in roll.take_events()]

    assert refusal(HONEST, nonces[A], B) == ["wrong_address"]
    assert refusal(THIEF, nonces[B], A) == refusal(THIEF, bytes(24), A) == ["stale_nonce"]
    assert refusal(Authority.create().new_router("x"), nonces[A], A) == ["foreign_certificate"]
    assert not roll.findings()
    assert refusal(HONEST, nonces[A], A) == []
    assert refusal(HONEST, nonces[A], A) == refusal(THIEF, nonces[A], A, 16) == ["stale_nonce"]
    assert roll.findings() == {A: PeerTest("honest")}


def test_a_revoked_router_is_blocked_after_its_grace_and_through_switches_and_restarts(air):
    air.switch(a=THIEF, b=HONEST)
    air.run(4)
    air.revoke("thief", grace=30)
    air.run(30)
    assert not air.blocked and air.roll.revoked() == {A: "thief"}
    air.revoke("thief")
    air.run(2)
    assert air.blocked == {A}
    air.restart()
    air.revoke("thief", "another", grace=30)
    air.switch(a=DEAD, b=HONEST)
    air.run(2.25)
    assert air.blocked == {A}
    for _ in range(20):
        air.switch(a=DEAD, b=HONEST)
        assert air.blocked == {A}
        air.run(12)
    air.switch(b=HONEST)
    air.run(62)
    assert not air.roll.blocked()


def test_a_revoked_router_that_proves_a_new_address_is_blocked_at_once(air):
    air.revoke("thief")
    air.switch(a=THIEF)
    air.run(STEP)
    assert air.blocked == {A}


@pytest.mark.parametrize("order", [(HONEST, THIEF), (THIEF, HONEST)])
def test_a_thief_cannot_get_an_address_blocked_that_an_honest_router_has_proven(air, order):
    for who in order:
        air.switch(a=who)
        air.run(21)
    air.revoke("thief")
    air.restart()
    air.revoke("thief")
    air.switch(a=THIEF)
    air.run(21)
    assert not air.blocked and air.roll.revoked() == {A: "thief"}
    air.switch(a=HONEST)
    air.run(21)
    assert not air.blocked and air.roll.findings() == {A: PeerTest("honest")}


def test_an_honest_router_frees_an_address_that_only_a_thief_had_proven(air):
    air.switch(a=THIEF)
    air.run(2)
    air.revoke("thief")
    air.run(300 + 2)
    assert air.blocked == {A}
    air.switch(a=HONEST)
    air.run(30)
    assert not air.blocked and air.roll.findings() == {A: PeerTest("honest")}


def test_an_old_router_gets_its_address_back_and_a_revoked_one_cannot_take_it(air):
    for who in (OLD, THIEF, OLD):
        air.switch(a=who)
        air.run(60)
    air.revoke("thief")
    for who in (THIEF, OLD):
        air.switch(a=who)
        air.run(60)
        assert not air.blocked


def test_a_router_that_was_upgraded_is_blocked_like_any_other(air):
    for who in (OLD, THIEF):
        air.switch(a=who)
        air.run(60)
    air.revoke("thief")
    air.run(2)
    assert air.blocked == {A}


def test_claims_and_stations_are_bounded(air):
    addresses = [f"02:00:00:01:{each >> 8:02x}:{each & 255:02x}" for each in range(600)]
    for address in addresses:
        air.claims.add(address, Subject("thief", THIEF.public_key))
        air.claims.add_nameless(address.replace("02:", "06:", 1))
        air.roll.peered(address, 0)
    air.revoke("thief")
    assert len(air.claims.barred) == CLAIMS_OF_A_ROUTER
    assert len(air.claims.record.contested) == MAX_CLAIMS
    assert len(air.roll._stations) == MAX_STATIONS


def test_no_frame_raises_and_strangers_get_few_signatures(air):
    generator = random.Random(1)
    air.roll.see({A}, 0)
    for turn in range(2000):
        junk = generator.randbytes(generator.choice([0, 5, 24, 30, 500, 1300]))
        air.roll.hear(A, generator.choice([junk, pack(generator.choice(list(Kind)), junk)]), turn)
        air.roll.hear_ping(generator.choice([b"", bytes.fromhex(A.replace(":", ""))]) + junk, turn)
        air.roll.tick(turn)
    assert air.roll.findings()[A].mute
    air.roll.take_events()
    for number in range(200):
        air.roll.hear(f"02:00:00:00:01:{number:02x}", pack(Kind.CHALLENGE, bytes(24)), 2000)
    assert sum(isinstance(each, Transmit) for each in air.roll.take_events()) == STRANGERS.burst


def test_two_honest_routers_that_bar_each_other_lift_both_bars():
    """Both were revoked and enrolled under new names, and have kept their state folders."""
    rolls = {}
    for who, address, other in ((ME, A, B), (HONEST, B, A)):
        claims = Claims(ClaimsRecord())
        claims.add(other, Subject("thief", THIEF.public_key))
        claims.follow(Revoking("thief"), 0)
        rolls[address] = RollCall(who, AUTHORITY.root, claims, 0)
        rolls[address].address = address
        rolls[address].peered(other, 0)
    for step in range(20):
        for address, roll in rolls.items():
            roll.tick(step * STEP)
            for event in roll.take_events():
                assert isinstance(event, Transmit)
                rolls[event.address].hear(address, event.frame, step * STEP)
    assert (rolls[A].findings(), rolls[B].findings()) == (
        {B: PeerTest("honest")},
        {A: PeerTest("me")},
    )


def test_a_revoked_peer_that_only_had_the_old_key_is_blocked_but_not_said_to_have_the_new(air):
    air.switch(a=THIEF)
    air.run(4)
    air.revoke("thief")
    air.run(4)
    assert (air.blocked, air.roll.blocked()) == ({A}, {})
