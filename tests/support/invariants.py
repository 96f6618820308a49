"""What must hold of a `World`, whatever happens to it."""

import msgspec

from meshkey.protocol.stored import SharesRecord
from support.thief import Thief


class Violation(AssertionError):
    pass


def require(holds, what):
    if not holds:
        raise Violation(what)


class Invariants:
    def __init__(self, world):
        self._world, self._keys, self.sessions = world, {}, {}
        self.robbed = set()
        """(router, commitments) of each share that a fault destroyed."""
        self.thief = Thief(world)
        world.observe = self._observe

    def _observe(self, name, router, now):
        ring = router.ring(now)
        for key in filter(None, (ring.current, ring.next)):
            known = self._keys.setdefault(key.position, key.material)
            require(known == key.material, f"two keys for {key.position}")
        if ring.current:
            session = ring.current.position[:2]
            require(session >= self.sessions.get(name, session), f"{name} went back to {session}")
            self.sessions[name] = session

    def shares(self, name):
        stored = self._world.machines[name].store.get("shares", b"{}")
        try:
            return [s.commitments for s in msgspec.json.decode(stored, type=SharesRecord).shares]
        except msgspec.DecodeError:
            return []

    def manifest_is_kept(self):
        """Every core has its share on disk, and no revoked router a later session."""
        manifest = self._world.inventory.manifest.body
        for name in manifest.core_names:
            has_it = manifest.commitments in self.shares(name)
            require(has_it or (name, manifest.commitments) in self.robbed, f"{name} has no share")
        for revoked in manifest.revoked:
            if router := self._world.machines[revoked.name].router:
                newest = router.status(self._world.clock(revoked.name)).newest
                learnt = newest is not None and newest.generation >= revoked.generation
                require(not learnt, f"{revoked.name} is revoked, but holds {newest}")

    def revoked_learn_nothing(self):
        """For when a command or `status` has said that the revoked are out."""
        inventory = self._world.inventory
        manifest = inventory.manifest.body
        known = self.thief.service_keys(inventory.state.revoked)
        require(manifest.commitments[0] not in known, "the revoked can compute the service key")
        for each in manifest.revoked:
            later = {s for s in self.thief.slots(each.name) if s.generation >= each.generation}
            require(not later, f"{each.name} is revoked, but was sent {later}")

    def status_is_true(self, liar=None):
        """Routers are asked at different moments, so Healthy must be true at one of them."""
        world, faults = self._world, []
        world.at_step = lambda _: faults.append(self._fault(liar))
        status = world.status()
        world.at_step = lambda _: None
        if status["health"] == "healthy":
            require(not all([*faults, fault := self._fault(liar)]), f"falsely Healthy: {fault}")
            self.revoked_learn_nothing()
        return status

    def _fault(self, liar):
        """What the simulation itself knows to be wrong."""
        world, signed = self._world, self._world.running
        revoked = {e.name for r in signed.values() if r.manifest for e in r.manifest.body.revoked}
        honest = sorted(world.machines.keys() - revoked - {liar})
        if off := [name for name in honest if name not in signed or not signed[name].manifest]:
            return f"{off} are off, or have no manifest"
        said = {name: signed[name].status(world.clock(name)) for name in honest}
        manifest = signed[honest[0]].manifest.body
        times = [each.time for each in said.values()]
        if max(times) - min(times) > manifest.generation.schedule.key_seconds:
            return f"clocks are apart: {times}"
        if stopped := [name for name, each in said.items() if not each.seconds_left]:
            return f"keys have stopped on {stopped}"
        if sum(r._shares.active is not None for r in signed.values()) < manifest.threshold:
            return "there is no quorum"
        in_use = {each.position[:2] for each in said.values() if each.position}
        if thieves := [name for name in revoked if in_use & self.thief.slots(name)]:
            return f"{thieves} are revoked, and have the key"
        return None

    def converges(self, seconds=400):
        """All come to one key, and then move to a later session together."""
        world, revoked = self._world, self._world.inventory.state.revoked
        names, agreed = [name for name in world.running if name not in revoked], set()
        for _ in range(seconds):
            world.run(1)
            keys = {world.key(name) for name in names}
            if len(keys) == 1 and (key := keys.pop()) and key.position.session:
                agreed.add(key.position[:2])
                if len(agreed) == 2:
                    return
        places = {name: (key := world.key(name)) and tuple(key.position) for name in names}
        raise Violation(f"no convergence: {places}")
