"""Named sets of facets or cells. A mesh may have thousands, so each costs only as much as it has members."""

from collections.abc import Iterable, Iterator, Mapping, MutableMapping

import numpy as np

from parsolve.core.arrays import Longs, Mask, offsets, ranges
from parsolve.core.errors import spelling


class FacetSets(MutableMapping[str, Mask]):
    """By name, a mask over `size` facets, which is made when it is asked for. `members` has their sorted numbers."""

    def __init__(self, size: int = 0, members: Mapping[str, Longs] | None = None) -> None:
        self.size, self.members = size, dict(members or {})

    def __getitem__(self, name: str) -> Mask:
        mask = np.zeros(self.size, bool)
        mask[self.members[name]] = True
        return mask

    def __setitem__(self, name: str, mask: Mask) -> None:
        self.members[name] = np.flatnonzero(mask)

    def __delitem__(self, name: str) -> None:
        del self.members[name]

    def __contains__(self, name: object) -> bool:
        return name in self.members

    def __iter__(self) -> Iterator[str]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def union(self) -> Mask:
        """The facets that are in any set."""
        mask = np.zeros(self.size, bool)
        for members in self.members.values():
            mask[members] = True
        return mask

    def counts(self, among: Mask) -> Longs:
        """How many of the marked facets each set has."""
        return np.array([np.count_nonzero(among[members]) for members in self.members.values()], np.int64)


def set_name(name: str, names: Iterable[str], tags: Mapping[str, str]) -> str | None:
    """The set that a case means: by its name, by its numeric tag, or by its name in another letter case."""
    return name if name in names else tags.get(name) or spelling(name, names)


def by_label(labels: Longs, count: int) -> list[Longs]:
    """The items that have each label from 0 to `count` - 1, in their order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count + 1)))[1:-1]


class Membership:
    """The sets that each of `size` items is in."""

    def __init__(self, sets: Mapping[str, Longs], size: int) -> None:
        self.names = list(sets)
        if sets:
            items = np.concatenate(list(sets.values()))
            numbers = np.repeat(np.arange(len(sets), dtype=np.int32), [len(members) for members in sets.values()])
            self.sets = numbers[np.argsort(items, kind="stable")]
            self.starts = offsets(np.bincount(items, minlength=size), np.int64)

    def inherited(self, sources: Longs) -> dict[str, Longs]:
        """The sets of new items, each of which is in those that its source is in."""
        if not self.names:
            return {}
        first = self.starts[sources]
        counts = self.starts[sources + 1] - first
        sets = self.sets[ranges(first, counts)]
        items = np.repeat(np.arange(len(sources)), counts)
        return {name: items[places] for name, places in zip(self.names, by_label(sets, len(self.names)), strict=True)}
