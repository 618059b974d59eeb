"""Who changed a persistent setting: the agent, the device itself, or somebody else. No I/O.

A device may clamp, round or zero what it is sent, and a write to one setting may zero another. So the agent reads the
settings back after its writes. What has changed by then is the device's doing, and any later change is the owner's.
"""

from collections.abc import Collection
from typing import NamedTuple

from wattflock_agent.devices.driver import Words


class History(NamedTuple):
    """What is known of one setting."""

    mask: int  # the bits of each word that the agent may change
    last_seen: Words
    sent: Collection[Words]  # by the agent, and not yet seen on the device
    just_written: bool  # it was written after it was last seen
    any_just_written: bool  # it or another setting was


def bits_set_by_others(found: Words, history: History) -> Words:
    """For each word of a setting, the bits that neither the agent nor the device has set."""
    return tuple(_bits_of_word(index, found, history) for index in range(len(found)))


def with_edits(owners: Words, found: Words, edited_bits: Words) -> Words:
    """The owner's value of a setting, with the edits that they have made since it was saved."""
    return tuple(old & ~bits | new & bits for old, new, bits in zip(owners, found, edited_bits, strict=True))


def _bits_of_word(index: int, found: Words, history: History) -> int:
    word, mask = found[index], history.mask
    if word == 0 and history.any_just_written:
        return 0
    changed = word ^ history.last_seen[index]
    as_sent = any(sent[index] & mask == word & mask for sent in history.sent)
    altered = history.just_written and any(_stored_alike(index, found, sent, mask) for sent in history.sent)
    if as_sent or altered or not changed & mask:
        return changed & ~mask
    return changed | mask


def _stored_alike(index: int, found: Words, sent: Words, mask: int) -> bool:
    """A device alters equal values equally, so one time slot that differs from the rest was edited by somebody."""
    peers = [word & mask for word, asked in zip(found, sent, strict=True) if asked & mask == sent[index] & mask]
    return 2 * peers.count(found[index] & mask) >= len(peers)
