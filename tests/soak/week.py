"""A seeded story of the operator's ordinary week. Most commands are killed once, and run again."""

from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.protocol.stored import Records, SessionsRecord, SharesRecord
from meshkey.protocol.wire.manifest import Schedule
from support.invariants import Invariants, require
from support.world import GRACE, World

TASKS = 4


class Week:
    def __init__(self, folder, seed):
        self.world = World(folder / "controller", seed)
        self.rng, self.checks, self.log = self.world.rng, Invariants(self.world), []
        self._folder, self._old_keys = folder, []

    def tell(self):
        world, rng = self.world, self.rng
        world.operate(ChangeRequest(rng.choice([(1, 1), (3, 2), (3, 3), (5, 3)])))
        for task in rng.choices([self.move, self.replace, self.retire, self.reschedule], k=TASKS):
            world.run(rng.choice([0.1, GRACE + 2, 45]))
            serving = [peer.name for peer in world.inventory.peers]
            name = rng.choice(rng.choice([serving, world.manifest.core_names]))
            self.log.append(f"{world.now:6.1f} {task.__name__} {name}")
            task(name)
            for identity in self._old_keys:
                require(not world.is_served(identity), f"an old key of {identity.name} is served")
        world.run(GRACE + 20)
        advice = world.status()["advice"]
        require(not advice, f"not Healthy at the end of the week: {advice}")
        self.checks.converges()

    def move(self, name):
        key, host = self.world.manifest.commitments, f"{name}.{len(self.log)}"
        self.world.machines[name].host = host
        self._interrupted(self.world.set_host, name, host)
        require(self.world.manifest.commitments == key, "a move took new shares")

    def replace(self, name):
        world, bundle = self.world, self._folder / f"bundle{len(self.log)}"
        old, before = world.machines[name].identity, world.manifest
        was_dealt = name in world.inventory.dealt_to
        self._interrupted(world.replace, name, bundle)
        self._old_keys.append(old)
        is_fresh = world.manifest.commitments[0] != before.commitments[0]
        require(is_fresh or not was_dealt, f"the old {name} can compute the service key")
        self.checks.sessions.pop(name, None)
        world.reflash(name, bundle)

    def retire(self, name):
        world, machine = self.world, self.world.machines[name]
        self._interrupted(world.retire, name)
        self._old_keys.append(machine.identity)
        if not world.inventory.manifest.revokes(name):
            held = Records(machine.store)
            kept = held.load(SharesRecord).shares or held.load(SessionsRecord).sessions
            require(not (kept or machine.has_key), f"{name} is retired, but has kept a secret")
        world.kill(name)

    def reschedule(self, _):
        key = self.world.manifest.commitments
        schedule = Schedule(self.rng.choice([5, 10, 25]), self.rng.choice([2, 4]))
        self._interrupted(self.world.reschedule, schedule)
        require(self.world.manifest.generation.schedule == schedule, "the schedule is the old one")
        require(self.world.manifest.commitments == key, "a schedule took new shares")

    def _interrupted(self, command, *arguments):
        step = self.rng.randint(0, 160)
        if self.world.is_killed_at(step, command, *arguments):
            self.log[-1] += f", killed at step {step}"
            self.world.run(self.rng.choice([0, 30]))
            command(*arguments)
