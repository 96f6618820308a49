"""Real routers and the real controller, on a virtual clock and a network that misbehaves."""

import asyncio
import contextlib
import heapq
import itertools
import random
from dataclasses import asdict
from functools import partial

from msgspec.structs import replace

from meshkey.agent.config import load_credentials
from meshkey.controller.mesh.calls import REPEAT_SECONDS, Caller
from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.controller.mesh.delegating import add_delegate, revoke_delegates
from meshkey.controller.mesh.inventory import Inventory, InventoryCopy
from meshkey.controller.mesh.moving import moved, set_router
from meshkey.controller.mesh.operation import Conduct, change_mesh, check_result
from meshkey.controller.mesh.replacing import choose_key, hand_out, look_first, replace_router
from meshkey.controller.mesh.retiring import finish_retirement, is_retired, plan_retirement, retire
from meshkey.controller.mesh.scheduling import reschedule
from meshkey.controller.mesh.state import Enrolled
from meshkey.controller.mesh.status import take_status
from meshkey.crypto.sealing import Recipient
from meshkey.protocol.router import events
from meshkey.protocol.router.router import Router
from meshkey.protocol.stored import ManifestRecord, Records
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.links import Link, Links
from meshkey.protocol.wire.manifest import Schedule
from meshkey.protocol.wire.messages import Answer, Plea, Request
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
        self.has_key = True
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
        self.distance = lambda sender, receiver: 0.0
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
        if not machine.has_key:
            return self.kill(name)
        machine.booted_at, machine.alarm = self.now, None
        machine.router = Router(
            machine.identity,
            self.root,
            machine.store,
            now=0.0,
            boot_id=boot_id or str(next(self._order)),
            links=lambda: machine.links,
            bootstrap_key=b"old password",
            erase_key=lambda: setattr(machine, "has_key", False),
            **options,
        )
        return self._flush(name)

    def is_served(self, identity):
        """Whether any router would give this identity a partial or a session."""
        for name, router in self.running.items():
            for kind in (Request, Plea):
                ask = kind(Recipient().public_key, 0, None, b"", b"instance")
                reply = router.serve("probe", envelope.sign(identity, ask), self.clock(name))
                if reply and envelope.read(self.root, reply, Answer)[1].box:
                    return True
        return False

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
        done = self.conducting(change_mesh, request)
        check_result(request, done)
        return done.change

    def status(self):
        """As `--json` has it."""
        return asdict(self.control(take_status, InventoryCopy(self.folder)))

    def control(self, work, inventory=None):
        inventory, outer = inventory or _MortalInventory(self), self._caller
        with inventory.speaker() as speaker:
            self._caller = _VirtualCaller(self, inventory, speaker)
            try:
                return asyncio.run(work(self._caller))
            finally:
                self._caller = outer

    def send(self, sender, receiver, payload, arrive=None):
        if (sender in self.cut_off) != (receiver in self.cut_off):
            return
        copies = (self.rng.random() >= self.loss) + (self.rng.random() < self.repeats)
        for _ in range(1 if sender == receiver else copies):
            delay = self.rng.uniform(0.001, self.most_delay) + self.distance(sender, receiver)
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

    def conducting(self, operation, *arguments, **options):
        """Runs an operation that takes an inventory first and a `conduct`, and approves all."""
        inventory = self.mortal_inventory()
        call = partial(self.control, inventory=inventory)
        conduct = Conduct(call, self.warnings.append, lambda _: None, GRACE)
        return operation(inventory, *arguments, conduct=conduct, **options)

    def replace(self, name, bundle):
        """`meshkey routers replace`."""

        def operation(inventory, conduct):
            look_first(inventory, name, conduct)
            new = choose_key(inventory, name, None, bundle)
            write = partial(hand_out, inventory, new, bundle)
            return replace_router(
                inventory, new.subject, change_mesh, conduct, approve_alone=list, write=write
            )

        return self.conducting(operation)

    def retire(self, name):
        """`meshkey routers retire`."""

        def operation(inventory, conduct):
            if is_retired(inventory, name):
                return finish_retirement(inventory, change_mesh, conduct)
            plan = plan_retirement(inventory, name, ChangeRequest(), conduct)
            ask = self.warnings.append
            return retire(inventory, plan, None, change_mesh, conduct, ask_as_stolen=ask)

        return self.conducting(operation)

    def set_host(self, name, host):
        """`meshkey routers set --host`."""
        return self.conducting(
            set_router, name, moved(self.inventory, name, host, None), change_mesh
        )

    def reschedule(self, schedule):
        return self.conducting(reschedule, schedule, change_mesh)

    def delegate(self, name, power="tend"):
        """`meshkey delegate`. Returns the new folder."""
        out = self.folder.with_name(name)
        self.conducting(add_delegate, name, power, out=out, request=None, run=change_mesh)
        return out

    def end_delegate(self, name):
        """`meshkey revoke`."""
        self.conducting(revoke_delegates, [name], (), change_mesh)
        if self.inventory.undo:
            self.operate(ChangeRequest())

    @contextlib.contextmanager
    def using(self, folder):
        """Commands run from this folder meanwhile."""
        before, self.folder = self.folder, folder
        try:
            yield
        finally:
            self.folder = before

    def is_killed_at(self, step, action, *arguments):
        """Runs a command, and kills it before its message or write of that number."""
        steps = itertools.count()

        def at_step(_):
            if next(steps) == step:
                raise Killed

        self.at_step = at_step
        try:
            action(*arguments)
        except Killed:
            return True
        finally:
            self.at_step = lambda _: None
        return False

    def reflash(self, name, bundle):
        """An empty disk, and the credentials in this folder."""
        self.machines[name].identity, _ = load_credentials(bundle)
        self.machines[name].store, self.machines[name].has_key = Disk(), True
        Records(self.machines[name].store).save(
            ManifestRecord(signed=(bundle / "manifest.bin").read_bytes())
        )
        self.boot(name)


class _MortalInventory(Inventory):
    def __init__(self, world):
        super().__init__(world.folder)
        self._world = world

    def _store(self, state):
        changed = [
            n for n in state.__struct_fields__ if getattr(state, n) != getattr(self.state, n)
        ]
        self._world.at_step(f"write {', '.join(changed)}")
        super()._store(state)


class _VirtualCaller(Caller):
    def __init__(self, world, inventory, speaker):
        super().__init__(inventory, speaker, 5.0)
        self._world = world

    async def call(self, peers, message, *, first=None):
        self._label = f"send {'Manifest and ' * bool(first)}{type(message).__name__}"
        self._has_first = bool(first)
        return await super().call(peers, message, first=first)

    async def _repeat(self, peers, call, payloads):
        world, label = self._world, self._label
        deadline = world.now + self.timeout
        for each in {payload: None for peer in peers for payload in payloads(peer)}:
            world.tap(CONTROLLER, each)
        while call.waiting and world.now < deadline:
            for peer in sorted(peers, key=lambda each: each.name):
                if peer.name in call.waiting and world.is_at(peer):
                    world.at_step(label)
                    for number, each in enumerate(payloads(peer)):
                        world.send(CONTROLLER, peer.name, each)
                        if self._has_first and not number:
                            world.run(0.02)  # one connection keeps the two in order
            world.run(REPEAT_SECONDS, until=lambda: not call.waiting)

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
