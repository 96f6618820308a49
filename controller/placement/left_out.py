"""Why the routers that a plan leaves out have no path to its cores."""

import numpy as np

from ..topology.costs import Fault
from ..topology.meshmap import MeshMap, parts_of
from .network import Flags


def reasons_left_out(mesh: MeshMap, planned: Flags) -> dict[str, int]:
    """How many routers each reason accounts for, the commonest first.

    A router goes to the first kind of unused link that would connect it, given the earlier kinds.
    """
    if planned.all():
        return {}
    offline = np.array([name in mesh.offline for name in mesh.names]) & ~planned
    counts, unexplained = {"offline": int(offline.sum())}, ~planned & ~offline
    ends = [mesh.links[:2]]
    for fault in filter(mesh.unused.__contains__, Fault):
        ends.append(mesh.unused[fault])
        parts = parts_of(len(planned), ends)
        joined = unexplained & (parts == parts[planned.argmax()])
        counts[fault.value] = int(joined.sum())
        unexplained &= ~joined
    if mesh.modelled:
        counts["out_of_reach"] = int(unexplained.sum())
    else:
        linked = np.bincount(mesh.links.sources, minlength=len(planned)) > 0
        counts["apart"] = int((unexplained & linked).sum())
        counts["unlinked"] = int((unexplained & ~linked).sum())
    return {why: count for why, count in sorted(counts.items(), key=lambda e: -e[1]) if count}
