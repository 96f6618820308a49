"""Runs inside the VM of boot.py: the back end alone, on the two ends of a virtual cable."""

import asyncio
import contextlib
import itertools
import json
import os
import re
import socket
import subprocess
import threading
from functools import partial
from pathlib import Path

import pytest
from prometheus_client import CollectorRegistry

from meshkey.agent import relay
from meshkey.agent.backends.context import BackendContext, BackendError, KeyState
from meshkey.agent.backends.macsec import MacsecBackend, link
from meshkey.agent.backends.macsec.device import Device
from meshkey.agent.backends.macsec.exposure import exposure
from meshkey.crypto.identity import Authority
from meshkey.protocol.keyring import KeyRing
from meshkey.protocol.membership import events
from meshkey.protocol.membership.channels import MAX_PACKETS
from meshkey.protocol.membership.frames import ASSOCIATIONS, Cipher
from meshkey.protocol.membership.handshake import MAX_NEIGHBOURS
from meshkey.protocol.wire.fields import as_text
from support.virtual_link import key

TEST_ETHERTYPE = 0x88B6
RULES = Path(__file__).parents[2] / "deploy/macsec/bare-link.nft"

pytestmark = pytest.mark.timeout(0)


def ip(words):
    return subprocess.check_output(["ip", *words.split()], text=True)


def nft(script):
    subprocess.run(["nft", "-f", "-"], input=f"{script}\n", text=True, check=True)


def rules_for(names):
    return RULES.read_text().replace('"mesh0"', names)


def plug_in():
    ip("link add left up type veth peer name right")
    ip("link set right up")


@pytest.fixture(autouse=True)
def cable():
    plug_in()
    yield
    ip("link delete left")
    nft("flush ruleset")


async def until(what, condition):
    """Counts tries, since the guest's clock races ahead while it waits for the host's files."""
    for _ in range(200):
        if condition():
            return
        await asyncio.sleep(0.25)
    pytest.fail(f"waited in vain until {what}")


def carries(size=100, layer="sec"):
    """Whether a frame gets through, each way."""
    for ends in itertools.permutations([f"{layer}-left", f"{layer}-right"]):
        payload = os.urandom(size)
        with (
            socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as sender,
            socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as receiver,
        ):
            receiver.settimeout(0.2)
            try:
                receiver.bind((ends[1], TEST_ETHERTYPE))
                sender.sendto(payload, (ends[0], TEST_ETHERTYPE, 0, 0, b"\xff" * 6))
                assert receiver.recv(size) == payload
            except OSError:
                return False
    return True


@contextlib.asynccontextmanager
async def running(**settings):
    """Both ends, as two back ends of one router. Yields the problems that they report."""
    authority, registry, problems = Authority.create(), CollectorRegistry(), set()
    identity, tasks = authority.new_router("router"), []
    for end in ("left", "right"):
        context = BackendContext(identity, authority.root, None, registry, problems.add)
        context.update(KeyState(KeyRing(key(0))))
        backend = MacsecBackend(end, own_firewall=True, **settings)
        tasks.append(asyncio.create_task(backend.run(context)))
    try:
        await until("the cable is keyed", carries)
        yield problems
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


@pytest.fixture(scope="module", autouse=True)
def kernel_modules():
    """The guest's clock races while it loads them from the host, so a first try may time out."""

    async def once():
        async with running():
            pass

    plug_in()
    asyncio.run(once())
    ip("link delete left")


def sending():
    (shown,) = json.loads(ip("-json macsec show sec-left"))
    return next(each for each in shown["sa_list"] if each["an"] == shown["encoding_sa"])


@pytest.mark.parametrize(("mtu", "inner", "bare"), [(None, 1468, 1500), (1532, 1532, 1564)])
def test_the_largest_frame_passes_under_the_promised_settings(mtu, inner, bare):
    async def story():
        async with running(mtu=mtu) as problems:
            assert carries(inner) and not carries(inner + 1)
            assert problems == {None}

    asyncio.run(story())
    assert f"mtu {bare} " in ip("link show left")
    shown = ip("macsec show sec-left")
    for setting in ("protect on", "validate strict", "encrypt on", "replay on window 1024"):
        assert setting in shown
    assert "GCM-AES-XPN-256" in shown


def test_batman_adv_carries_a_full_frame_on_top():
    async def story():
        async with running(mtu=1560):
            for end in ("left", "right"):
                ip(f"link add bat-{end} up type batadv")
                subprocess.check_call(["batctl", "meshif", f"bat-{end}", "fragmentation", "0"])
                ip(f"link set sec-{end} master bat-{end}")
            await until("batman-adv carries it", lambda: carries(1500, layer="bat"))

    asyncio.run(story())


def test_the_firewall_lets_a_large_answer_reach_only_the_relays_port():
    nft(rules_for('"left"'))
    for number, end in enumerate(("left", "right"), 1):
        ip(f"address add fe80::{number}/64 dev {end} nodad")
    with contextlib.ExitStack() as stack:

        def bound(address, end, port=0):
            udp = stack.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_DGRAM))
            udp.bind((address, port, 0, socket.if_nametoindex(end)))
            udp.settimeout(30)
            return udp

        asker, bystander = bound("fe80::1", "left", relay.ASKING_PORT), bound("fe80::1", "left")
        server = bound("fe80::2", "right", relay.PORT)
        asker.sendto(b"ask", ("fe80::2", relay.PORT))
        server.recv(16)
        for udp in (bystander, asker):
            server.sendto(bytes(60_000), udp.getsockname()[:2])
        assert len(asker.recv(1 << 16)) == 60_000
        bystander.settimeout(0.5)
        with pytest.raises(TimeoutError):
            bystander.recv(16)


@pytest.mark.parametrize(
    ("script", "closed"),
    [
        ("", False),
        (rules_for('"left"'), True),
        (rules_for('"mesh0", "left", "right"'), True),
        (rules_for('"le*"'), True),
        (rules_for('"le*", "mesh0"'), True),
        (rules_for('"left", "wl*"'), True),
        (rules_for('"lef"'), False),
        (rules_for('"left2"'), False),
        (rules_for('"eth0", "right"'), False),
        (rules_for('"eth*", "lef", "right"'), False),
        (rules_for('"left"') + "flush chain inet meshkey_bare input", False),
        ("table inet meshkey_bare", False),
        ("table netdev meshkey_closed_left", True),
        ("table netdev meshkey_closed_left { flags dormant; }", False),
        ("table netdev meshkey_closed_right", False),
        ("table inet meshkey_closed_left", False),
    ],
    ids=itertools.count(),
)
def test_only_a_firewall_that_names_the_bare_link_closes_it(script, closed):
    nft(script)
    said = exposure(MacsecBackend("left"))
    assert said is None if closed else "No firewall closes it" in said
    assert exposure(MacsecBackend("left", own_firewall=True)) is None


def test_every_opening_at_once_fits_a_problem_and_each_advice_works():
    name, master = "fifteen-letters", "bat-of-15-chars"
    settings = MacsecBackend(name)
    subprocess.check_call(["iw", "wlan0", "interface", "add", name, "type", "mp"])
    try:
        ip(f"link set {name} up")
        assert "mesh_fwding" not in exposure(settings)
        subprocess.check_call(["iw", name, "mesh", "join", "open", "freq", "2412"])
        ip(f"link add {master} type batadv")
        ip(f"link set {name} master {master}")
        said = f"back end 8: {exposure(settings)}"
        assert as_text(said) == said and f"port of {master}" in said and "mesh_fwding=1" in said
        for command in re.findall("run `(.*?)`", said):
            subprocess.check_call(command.split())
        nft(rules_for(f'"{name}"'))
        assert exposure(settings) is None
    finally:
        subprocess.check_call(["iw", name, "del"])
    assert exposure(settings) is None


def test_a_port_of_a_bridge_is_named_though_no_device_can_be_made_on_it():
    authority, problems = Authority.create(), []
    identity = authority.new_router("router")
    context = BackendContext(identity, authority.root, None, CollectorRegistry(), problems.append)
    ip("link add lan type bridge")
    ip("link set left master lan")

    async def story():
        context.update(KeyState(KeyRing(key(0))))
        task = asyncio.create_task(MacsecBackend("left", own_firewall=True).run(context))
        both = re.compile("cannot set up sec-left.*It is a port of lan")
        await until("both are reported", lambda: problems and both.match(problems[-1] or ""))
        ip("link set left nomaster")
        await until("both are over", lambda: problems[-1] is None)
        task.cancel()

    asyncio.run(story())


def test_a_look_that_hangs_holds_up_no_key(monkeypatch):
    looks, released = [], threading.Event()

    def slow(settings):
        looks.append(settings.interface)
        assert released.wait(600)
        return exposure(settings)

    async def story():
        try:
            async with running():
                assert sorted(looks) == ["left", "right"]
                released.set()
                await asyncio.sleep(link.LOOK_SECONDS - 1)
                assert len(looks) == 2
                await until("each end looks again", lambda: len(looks) == 4)
        finally:
            released.set()

    monkeypatch.setattr(link, "exposure", slow)
    asyncio.run(story())


def test_it_mends_whatever_happens_to_the_interfaces():
    def replug():
        ip("link delete left")
        plug_in()

    harms = {
        "key switched off": lambda: ip(f"macsec set sec-left tx sa {sending()['an']} off"),
        "device deleted": lambda: ip("link delete sec-left"),
        "new address": lambda: ip("link set left address 02:00:00:00:00:77"),
        "interface made anew": replug,
    }

    async def story():
        async with running() as problems:
            labels = {sending()["key"]}
            for name, harm in harms.items():
                harm()
                await until(
                    f"it is mended: {name}", lambda: carries() and sending()["key"] not in labels
                )
                labels.add(sending()["key"])
            for name in ("left", "sec-left"):
                problems.clear()
                ip(f"link set {name} down")
                await until("it is reported", partial(problems.__contains__, f"{name} is down"))
                ip(f"link set {name} up")
                await until("it is back up", carries)

    asyncio.run(story())


def test_it_can_be_cancelled_at_any_moment_and_run_again_on_the_same_site():
    authority, registry = Authority.create(), CollectorRegistry()
    left, right = (
        BackendContext(authority.new_router(name), authority.root, None, registry, lambda _: None)
        for name in ("left", "right")
    )
    neighbour = {json.loads(ip("-json link show right"))[0]["address"]}

    def open_files():
        return len(list(Path("/proc/self/fd").iterdir()))

    async def stop(task):
        task.cancel()
        await asyncio.wait([task], timeout=30)
        assert task.cancelled()
        await asyncio.sleep(0.1)  # for asyncio's transports, and a look that is under way

    async def story():
        for context in (left, right):
            context.update(KeyState(KeyRing(key(0))))
        other = asyncio.create_task(MacsecBackend("right").run(right))
        await until("the other end is up", lambda: "sec-right" in ip("link"))
        await asyncio.sleep(1)
        before = open_files()
        for turns in (None, *range(0, 120, 3), None):
            task = asyncio.create_task(MacsecBackend("left").run(left))
            if turns is None:
                await until("it is proven", lambda: left.proven == neighbour and carries())
            for _ in range(turns or 0):
                await asyncio.sleep(0)
            await stop(task)
            assert not left.proven and open_files() == before, turns
        assert registry.get_sample_value("meshkey_macsec_neighbours", {"interface": "left"}) == 0
        assert carries()
        await stop(other)

    asyncio.run(story())


def test_a_worn_key_is_replaced():
    async def story():
        async with running():
            old = sending()
            ip(f"macsec set sec-left tx sa {old['an']} xpn {MAX_PACKETS}")
            await until("the key is replaced", lambda: sending()["key"] != old["key"])
            # This soon after the first handshake, the sender may not know yet whom to wait for.
            await until("the new key carries", carries)
            assert sending()["pn"] < 1000

    asyncio.run(story())


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        (MacsecBackend("nope"), "there is no interface nope"),
        (MacsecBackend("lo"), "lo does not carry Ethernet frames"),
        (MacsecBackend("left", device="right"), "right exists, and is not a MACsec device on left"),
        (MacsecBackend("wlan0", mtu=9000), "cannot raise the MTU of wlan0 to 9032"),
    ],
)
def test_what_cannot_work_is_named(settings, problem):
    async def story():
        async with Device.attach(settings):
            pass

    with pytest.raises(BackendError, match=problem):
        asyncio.run(story())


def test_the_kernel_can_report_the_most_neighbours_with_the_most_keys():
    association = events.Association(b"sixteen byte tag", 7)
    cipher = Cipher(bytes(32), bytes(12))
    expected = {
        bytes([2, 0, 0, 0, 0, i]): dict.fromkeys(range(ASSOCIATIONS), association)
        for i in range(MAX_NEIGHBOURS)
    }

    async def story():
        async with Device.attach(MacsecBackend("left")) as device:
            for channel in expected:
                await device.change(events.OpenChannel(channel))
                for number in range(ASSOCIATIONS):
                    await device.change(events.Install(channel, number, association, cipher))
            return (await device.read())[0].associations

    assert asyncio.run(story()) == {events.OWN: {}, **expected}
