"""Which seat each group belongs to."""

from collections import Counter
from collections.abc import Iterable, Mapping


def place(
    sizes: Mapping[str, int], placed: Mapping[str, int], seats: int, together: Iterable[frozenset[str]]
) -> dict[str, int]:
    """A seat for each group of `sizes` that has none: the largest first, each to the seat with the least.

    Groups that are `together` lie under one rating, which only one controller can hold.
    """
    bundle = {group: frozenset([group]) for group in {*sizes, *placed}}
    for groups in together:
        merged = groups.union(*(bundle.get(group, ()) for group in groups))
        bundle |= dict.fromkeys(merged, merged)
    load, chosen = Counter[int](), dict(placed)
    for group, seat in placed.items():
        load[seat] += sizes.get(group, 1)
    for group in sorted(
        sizes.keys() - placed.keys(), key=lambda g: (-sum(sizes.get(o, 0) for o in bundle[g]), min(bundle[g]))
    ):
        beside = (chosen[other] for other in bundle[group] if other in chosen)
        chosen[group] = seat = next(beside, min(range(seats), key=load.__getitem__))
        load[seat] += sizes[group]
    return {group: seat for group, seat in chosen.items() if group not in placed}
