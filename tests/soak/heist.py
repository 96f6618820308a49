"""A seeded story of a thief with a tender's key and t - 1 routers, whom the root then revokes."""

import itertools

from msgspec.structs import replace

from meshkey.controller.mesh import marks
from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.crypto import bls
from meshkey.protocol.wire.charter import ROOM
from meshkey.protocol.wire.manifest import Schedule
from support.burglar import Burglar
from support.invariants import Invariants, require
from support.thief import Thief
from support.world import GRACE, World

TRICKS = 8


class Heist:
    def __init__(self, folder, seed):
        self.world = World(folder / "root", seed)
        self.rng, self.spy, self.log = self.world.rng, Thief(self.world), []
        self._own_key = tuple(map(bls.public_key, (7, 8, 9)))
        self._unpublished = []

    def tell(self):
        world, rng = self.world, self.rng
        self.n, self.t = rng.choice([(3, 2), (3, 3), (5, 3)])
        marks.mark(world.inventory, ("h",), no_core=True)
        world.operate(ChangeRequest((self.n, self.t)))
        # He also has h, which may not be a core, and which the root revokes.
        stolen = rng.sample("abcdefg", self.t - 1)
        self.thief = Burglar(world, world.delegate("box"), "".join([*stolen, "h"]))
        self._before = self.thief.held()
        world.operate(ChangeRequest(revoke=("h",)))
        self.roots = world.manifest
        tricks = [self.move, self.move, self.equivocate, self.deal_to_his_own, self.make_up_a_key]
        for trick in rng.choices([*tricks, self.spoil, self.spoil, self.overreach], k=TRICKS):
            world.run(rng.choice([0.1, 12, 30]))
            self.log.append(f"{world.now:6.1f} {trick.__name__}")
            self.log[-1] += f" {trick()}"
            self._check()
        self._revoke()

    def move(self):
        names, fresh = self.rng.sample("abcdefg", self.n), self.rng.random() < 0.5
        amendment = self.thief.change(names, fresh=fresh)
        return names, fresh, amendment and self.thief.publish(amendment)

    def equivocate(self):
        """Two amendments of one version, for two halves. A third is kept for after his end."""
        rng, thief = self.rng, self.thief
        made = [
            thief.change(rng.sample("abcdefg", self.n), fresh=rng.random() < 0.5) for _ in "123"
        ]
        order = rng.sample("abcdefg", 7)
        self._unpublished += filter(None, made[2:])
        return [
            a and thief.publish(a, to) for a, to in zip(made, (order[:3], order[3:]), strict=False)
        ]

    def deal_to_his_own(self):
        """With h among the members, one of his routers twice, or a lower t."""
        thief, rng = self.thief, self.rng
        honest = [name for name in "abcdefg" if name not in thief.stolen]
        names, threshold = rng.choice(
            [
                ([*thief.stolen, *honest], self.t),
                ([*thief.stolen[:-1], thief.stolen[0], *honest], self.t),
                ([*thief.stolen[:-1], *honest], self.t - 1),
            ]
        )
        dealers = thief.held().body.core_names[: self.t]
        return names[: self.n], bool(
            thief.ceremony(thief.cores(names[: self.n]), threshold, dealers)
        )

    def make_up_a_key(self):
        thief = self.thief
        members = thief.cores(self.rng.sample("abcdefg", self.n))
        return thief.publish(thief.amendment(thief.draft(members, self._own_key[: self.t])))

    def spoil(self):
        thief, rng = self.thief, self.rng
        members = thief.cores(rng.sample("abcdefg", self.n))
        if not (commitments := thief.ceremony(members)):
            return None
        draft = thief.draft(members, commitments)
        old, new = draft.generations
        changes = rng.choice(
            [
                {"version": rng.choice([ROOM * 2 - 1, ROOM * 3, 2**53])},
                {"generations": (old, replace(new, announced_at=9e11, starts_at=9e11))},
                {"generations": (old, replace(new, number=2**53))},
                {"generations": (old, replace(new, schedule=Schedule(3e7, 1)))},
            ]
        )
        return list(changes), thief.publish(thief.amendment(replace(draft, **changes)))

    def overreach(self):
        """He signs as if he were the root or a router."""
        thief = self.thief
        require(not self.world.is_served(thief.identity), "a delegate is given secrets")
        held = thief.held().body
        return thief.publish(
            replace(held, version=held.version + 1, revoked=(), charter=self._before.body.charter)
        )

    def _check(self):
        known = self.spy.service_keys(self.thief.stolen)
        require(not known, "he has t shares of one sharing")
        for name, router in self.world.running.items():
            if name in self.thief.stolen:
                continue
            signed, roots = router.manifest, self.roots
            held, last = signed.body, signed.body.generation
            require(signed.by_root.body == roots, "he has signed as the root")
            require(held.commitments[0] != self._own_key[0], "he knows the service key")
            require((len(held.cores), held.threshold) == (self.n, self.t), "he has changed n or t")
            require(signed.revokes("h"), "he has undone a revocation")
            require(
                max(held.version, last.number) <= roots.version + 2 * TRICKS, "he uses up numbers"
            )
            is_timely = last.starts_at < self.world.now + 600 * TRICKS
            require(is_timely and last.schedule == roots.generation.schedule, "he stops the keys")

    def _revoke(self):
        """He races on between the root's messages."""
        world, thief, steps = self.world, self.thief, itertools.count()
        keys = {each.manifest.body.commitments[0] for each in world.running.values()}
        moments = {self.rng.randrange(150) for _ in range(3)}
        world.at_step = lambda _: next(steps) in moments and self.log.append(f"races {self.move()}")
        world.end_delegate("box")
        world.at_step = lambda _: None
        late = [thief.publish(each, "abcdefg") for each in self._unpublished]
        require(
            not any(late) and not thief.ceremony(thief.cores(self.roots.core_names)), "he goes on"
        )
        require(world.manifest.core_names == self.roots.core_names, "his cores have stayed")
        require(world.manifest.commitments[0] not in keys, "the service key is not fresh")
        world.run(GRACE + 30)
        advice = world.status()["advice"]
        require(not advice, f"not Healthy after his revocation: {advice}")
        Invariants(world).converges()
