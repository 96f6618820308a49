"""Real routers and the real controller, on a virtual clock and a network that misbehaves."""

import asyncio
import heapq
import itertools
import random
from dataclasses import asdict
from functools import partial

from msgspec.structs import replace

from meshkey.controller.mesh.calls import REPEAT_SECONDS, Caller, _Pending
from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.controller.mesh.inventory import Enrolled, Inventory, InventoryCopy
from meshkey.controller.mesh.operation import change_mesh, check_result
from meshkey.controller.mesh.status import take_status
from meshkey.protocol.router import events
from meshkey.protocol.router.router import Router
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.links import Link, Links
from meshkey.protocol.wire.manifest import Schedule
from support.lockstep_mesh import Disk

SCHEDULE = Schedule(10, 4)
GRACE = 10
CONTROLLER = "@"


def mac(name):
    return f"02:00:00:00:00:{ord(name):02x}"


class Killed(BaseException):
    """The controller, as by kill -9."""


class Machine:
    """Its clock starts from 0 at each boot, and runs a little fast or slow."""

    def __init__(self, identity, speed):
        self.identity, self.speed, self.store, self.host = identity, speed, Disk(), identity.name
        self.router, self.booted_at, self.alarm, self.links = None, 0.0, None, Links()
        self.rewrite = lambda payload, receiver: payload
        """What it sends in place of a message, or None for nothing."""


class World:
    """Routers a, b, c ... on a ring, each linked to two on either side.

    With `radios` they know their peers by MAC address, and otherwise by name, as on cables.
    """

    def __init__(self, folder, seed=0, names="abcdefgh", schedule=SCHEDULE, radios=False):
        random.seed(seed)  # the routers' jitter
        self.rng, self.folder, self.now = random.Random(seed), folder, 0.0
        self.loss, self.repeats, self.most_delay, self.cut_off = 0.0, 0.0, 0.02, set()
        self.at_step, self.warnings = lambda label: None, []
        self.tap = lambda sender, payload: None
        self.observe = lambda name, router, now: None
        self.machines, self._queue, self._order, self._caller = {}, [], itertools.count(), None
        folder.mkdir(parents=True, exist_ok=True)
        inventory = Inventory.create(folder, schedule, b"old password")
        self.root = inventory.root
        for at, name in enumerate(names):
            machine = Machine(
                inventory.authority.new_router(name), self.rng.uniform(0.9999, 1.0001)
            )
            near = dict.fromkeys(names[(at + step) % len(names)] for step in (1, 2, -1, -2))
            machine.links = Links(links=tuple(Link(n, self.rng.choice([6, 24, 54])) for n in near))
            if radios:
                links = (Link(mac(each.peer), each.rate_mbps, 0) for each in machine.links.links)
                machine.links = Links((mac(name),), tuple(links))
            self.machines[name] = machine
        keys = {name: each.identity.public_key for name, each in self.machines.items()}
        inventory.update(routers={name: Enrolled(name, 1, key) for name, key in keys.items()})
        for name in names:
            self.boot(name)

    @property
    def inventory(self):
        return Inventory(self.folder)

    @property
    def manifest(self):
        return self.inventory.manifest.body

    @property
    def running(self):
        return {name: each.router for name, each in self.machines.items() if each.router}

    def clock(self, name):
        return (self.now - self.machines[name].booted_at) * self.machines[name].speed

    def key(self, name):
        return self.machines[name].router.ring(self.clock(name)).current

    def the_key(self, but=""):
        """The one key that all running routers hold."""
        (key,) = {self.key(name) for name in self.running if name not in but}
        return key

    def boot(self, name, boot_id=None, **options):
        machine = self.machines[name]
        machine.booted_at, machine.alarm = self.now, None
        machine.router = Router(
            machine.identity,
            self.root,
            machine.store,
            now=0.0,
            boot_id=boot_id or str(next(self._order)),
            links=lambda: machine.links,
            bootstrap_key=b"old password",
            **options,
        )
        self._flush(name)

    def is_at(self, peer):
        return self.machines[peer.name].host == peer.host

    def move(self, name):
        """To another address, at which it is enrolled again."""
        self.machines[name].host, routers = (host := f"{name}.moved"), self.inventory.state.routers
        self.inventory.update(routers=routers | {name: replace(routers[name], host=host)})

    def kill(self, name):
        self.machines[name].router = None

    def later(self, seconds, action, *arguments):
        heapq.heappush(self._queue, (self.now + seconds, next(self._order), action, arguments))

    def run(self, seconds, until=lambda: False):
        end = self.now + seconds
        while self._queue and self._queue[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(self._queue)
            action(*arguments)
            if until():
                return
        self.now = end

    def mortal_inventory(self):
        """One whose writes are steps at which the controller can be killed."""
        return _MortalInventory(self)

    def operate(self, request):
        """As the commands do. `at_step` is called before each message and each write."""
        inventory = self.mortal_inventory()
        done = change_mesh(
            inventory,
            request,
            grace=GRACE,
            call=partial(self.control, inventory=inventory),
            approve=lambda _: None,
            warn=self.warnings.append,
        )
        check_result(request, done)
        return done.change

    def status(self):
        """As `--json` has it."""
        return asdict(self.control(take_status, InventoryCopy(self.folder)))

    def control(self, work, inventory=None):
        self._caller = _VirtualCaller(self, inventory or _MortalInventory(self))
        try:
            return asyncio.run(work(self._caller))
        finally:
            self._caller = None

    def send(self, sender, receiver, payload, arrive=None):
        if (sender in self.cut_off) != (receiver in self.cut_off):
            return
        copies = (self.rng.random() >= self.loss) + (self.rng.random() < self.repeats)
        for _ in range(1 if sender == receiver else copies):
            delay = self.rng.uniform(0.001, self.most_delay)
            self.later(delay, arrive or self._serve, sender, receiver, payload)

    def _say(self, name, receiver, payload, arrive=None):
        self.tap(name, payload)
        if told := self.machines[name].rewrite(payload, receiver):
            self.send(name, receiver, told, arrive)

    def _serve(self, sender, name, payload):
        if router := self.machines[name].router:
            if reply := router.serve(sender, payload, self.clock(name)):
                self._say(name, sender, reply, self._hear)
            self._flush(name)

    def _hear(self, sender, name, payload):
        if name == CONTROLLER:
            if self._caller:
                self._caller._hear(sender, payload)
        elif router := self.machines[name].router:
            router.hear(sender, payload, self.clock(name))
            self._flush(name)

    def _wake(self, name, alarm):
        if (machine := self.machines[name]).router and machine.alarm == alarm:
            machine.alarm = None
            machine.router.tick(self.clock(name))
            self.observe(name, machine.router, self.clock(name))
            self._flush(name)

    def _act(self, name, event):
        if isinstance(event, events.Send) and self.is_at(event.peer):
            self._say(name, event.peer.name, event.payload)

    def _flush(self, name):
        machine = self.machines[name]
        for event in machine.router.take_events():
            self._act(name, event)
        now = self.clock(name)
        wait = max(0.0, machine.router.wake_at(now) - now) / machine.speed + 1e-4
        if machine.alarm is None or self.now + wait < machine.alarm - 1e-3:
            machine.alarm = self.now + wait
            self.later(wait, self._wake, name, machine.alarm)


class _MortalInventory(Inventory):
    def __init__(self, world):
        super().__init__(world.folder)
        self._world = world

    def update(self, **changes):
        if any(getattr(self.state, name) != value for name, value in changes.items()):
            self._world.at_step(f"write {', '.join(changes)}")
        super().update(**changes)


class _VirtualCaller(Caller):
    def __init__(self, world, inventory):
        self.inventory, self.timeout, self._world, self._calls = inventory, 5.0, world, {}
        self.operator = inventory.authority.operator()

    async def call(self, peers, message, *, first=None):
        world, payload = self._world, envelope.sign(self.operator, message)
        call = self._calls[envelope.digest(payload)] = _Pending({peer.name for peer in peers})
        deadline = world.now + self.timeout
        for each in filter(None, (first, payload)):
            world.tap(CONTROLLER, each)
        while call.waiting and world.now < deadline:
            for name in sorted(call.waiting & {each.name for each in peers if world.is_at(each)}):
                world.at_step(f"send {'Manifest and ' * bool(first)}{type(message).__name__}")
                if first:
                    world.send(CONTROLLER, name, first)
                    world.run(0.02)  # one connection keeps the two in order
                world.send(CONTROLLER, name, payload)
            world.run(REPEAT_SECONDS, until=lambda: not call.waiting)
        return self._calls.pop(envelope.digest(payload)).replies

    def now(self):
        return self._world.now

    async def pause(self, seconds):
        self._world.run(seconds)

    def why_silent(self, peer):
        return "no reply"


def keyed_world(folder, size=(5, 3), names="abcdefgh", cores="", **options):
    """Early in the first session."""
    world = World(folder, names=names, **options)
    world.operate(ChangeRequest(size, cores=tuple(cores)))
    world.run(GRACE + 2)
    return world
