"""The cards behind the stand-in: their memory, contexts and streams, and a log of all calls.

Every call runs at once, but gets a vector clock that says which earlier calls a card would be sure
to have finished. That tells which calls may overlap, and which of those race for one array.
"""

import gc
import threading
import weakref
from dataclasses import dataclass, field
from importlib import import_module

import numpy as np

CARDS = 2
ILLEGAL_ADDRESS = 700
_ALLOCATION_UNIT = 512  # of CuPy's pool


class _Current(threading.local):
    """Each thread starts on card 0, and on the null stream of every card."""

    def __init__(self):
        self.device, self.streams = 0, {}


current = _Current()


@dataclass
class Card:
    capacity: int = 8 << 30
    used: int = 0
    pooled: int = 0
    """What the pool holds: the arrays, and freed blocks that it keeps for the next ones."""
    peak: int = 0
    limit: int = 0
    """Of the pool; 0 is none."""
    broken: bool = False
    """After an illegal address, every call fails until the process ends."""


@dataclass(frozen=True)
class Call:
    """`kind` is array, kernel, upload, download, peer or sync."""

    kind: str
    name: str
    device: int
    stream: object
    clock: dict
    size: int = 0

    def follows(self, other):
        return self.clock.get(other.stream, 0) >= other.clock[other.stream]

    def may_overlap(self, other):
        return not (self.follows(other) or other.follows(self))


@dataclass
class Block:
    """One allocation, with the last call that wrote it and the last of each stream that used it."""

    stream: object
    written: Call | None = None
    used: dict = field(default_factory=dict)


def _join(clock, other):
    for stream, tick in other.items():
        clock[stream] = max(clock.get(stream, 0), tick)


def _owner(array):
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


class Machine:
    def __init__(self):
        self._blocks, self._pinned = {}, set()
        self.reset()

    def reset(self):
        self.cards = [Card() for _ in range(CARDS)]
        self.null_streams = [Stream(device=index) for index in range(CARDS)]
        self.contexts, self.log, self.faults = set(), [], []
        self.pinned_bytes = self.pinned_peak = self._pinned_in_use = 0
        self._host_clock, self._pending = {}, []
        self._blocks.clear()
        current.__init__()

    def calls(self, *kinds):
        return [call for call in self.log if call.kind in kinds]

    def open(self, device):
        self.contexts.add(device)
        if self.cards[device].broken:
            raise import_module("cupy_backends.cuda.api.runtime").CUDARuntimeError(ILLEGAL_ADDRESS)

    def stream(self, device=None):
        device = current.device if device is None else device
        return current.streams.get(device, self.null_streams[device])

    def block(self, array):
        return self._blocks.get(id(_owner(array)))

    def allocate(self, array, device):
        """Charge a card for the memory of `array`, unless that is a view of some that it holds."""
        if self.block(array):
            return
        owner, card = _owner(array), self.cards[device]
        size = -(-owner.nbytes // _ALLOCATION_UNIT) * _ALLOCATION_UNIT
        self.need(size, device)
        card.used += size
        block = self._blocks[id(owner)] = Block(self.stream(device))
        weakref.finalize(owner, self._free, id(owner), block, card, size)

    def need(self, size, device):
        """Raise CuPy's error unless there is room for `size` more bytes."""
        self.open(device)
        card = self.cards[device]
        if card.used + size > (most := min(card.capacity, card.limit or card.capacity)):
            gc.collect(0)
        if card.used + size > most:
            raise import_module("cupy.cuda.memory").OutOfMemoryError(size, card.used, 0)
        card.peak, card.pooled = (max(each, card.used + size) for each in (card.peak, card.pooled))

    def _free(self, key, block, card, size):
        card.used -= size
        if self._blocks.pop(key, None) is None:
            return
        # The pool gives the block to the next array of the stream that allocated it.
        for stream, call in block.used.items():
            known = max(block.stream.clock.get(stream, 0), self._host_clock.get(stream, 0))
            if known < call.clock[stream]:
                self.faults.append(f"an array was freed while {call.name} may be using it")

    def pin(self, size):
        """Pinned bytes, which CuPy's pool rounds up to a power of two."""
        memory, rounded = np.empty(size, np.uint8), 1 << max(9, (size - 1).bit_length())
        self.open(current.device)
        self._pinned_in_use += rounded
        self.pinned_bytes = max(self.pinned_bytes, self._pinned_in_use)
        self.pinned_peak = max(self.pinned_peak, self.pinned_bytes)
        self._pinned.add(id(memory))
        weakref.finalize(memory, self._unpin, id(memory), rounded)
        return memory

    def _unpin(self, key, size):
        self._pinned.discard(key)
        self._pinned_in_use = max(0, self._pinned_in_use - size)

    def free_pinned(self):
        self.pinned_bytes = self._pinned_in_use

    def is_pinned(self, array):
        return id(_owner(array)) in self._pinned

    def issue(self, kind, name, reads=(), writes=(), *, stream=None, size=0):
        """Put a call on a stream, and refuse one that races with an earlier call."""
        stream = stream or self.stream()
        self.open(stream.device_id)
        _join(stream.clock, self._host_clock)
        stream.clock[stream] = stream.clock.get(stream, 0) + 1
        call = Call(kind, name, stream.device_id, stream, dict(stream.clock), size)
        for arrays, writing in ((reads, False), (writes, True)):
            for block in filter(None, map(self.block, arrays)):
                for earlier in block.used.values() if writing else filter(None, [block.written]):
                    assert call.follows(earlier), f"{name} races with {earlier.name}"
                block.used[stream] = call
                block.written = call if writing else block.written
        self.log.append(call)
        return call

    def copy_between_cards(self, source, target, device):
        """On the null stream, this follows all earlier work of both cards, and holds up later."""
        here, there = self.stream(), self.null_streams[device]
        self.open(device)
        if serial := here is self.null_streams[here.device_id]:
            _join(here.clock, there.clock)
        self.issue("peer", "a copy between cards", [source], [target], size=target.nbytes)
        if serial:
            _join(there.clock, here.clock)

    def when_done(self, call, action):
        """Do `action` once the host has waited for `call`."""
        self._pending.append((call, action))

    def wait(self, clock, device):
        """The host waits for all that `clock` covers."""
        self.open(device)
        _join(self._host_clock, clock)
        self.log.append(Call("sync", "a wait", device, None, {}))
        pending, self._pending = self._pending, []
        for call, action in pending:
            if self._host_clock.get(call.stream, 0) >= call.clock[call.stream]:
                action()
            else:
                self._pending.append((call, action))


class Device:
    def __init__(self, device=None):
        self.id = current.device if device is None else int(getattr(device, "id", device))
        self._before = []

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def use(self):
        # From CUDA 12 on, selecting a card opens a context on it.
        machine.contexts.add(self.id)
        current.device = self.id
        return self

    def __enter__(self):
        self._before.append(current.device)
        return self.use()

    def __exit__(self, *_):
        Device(self._before.pop()).use()

    def synchronize(self):
        clock = {}
        for call in machine.log:
            if call.device == self.id:
                _join(clock, call.clock)
        machine.wait(clock, self.id)


class Stream:
    def __init__(self, *, non_blocking=False, device=None):
        assert non_blocking or device is not None, "a blocking stream waits for the null stream"
        self.device_id, self.clock = current.device if device is None else device, {}

    def __enter__(self):
        self._before, current.streams[self.device_id] = machine.stream(self.device_id), self
        return self

    def __exit__(self, *_):
        current.streams[self.device_id] = self._before

    def record(self):
        assert self.device_id == current.device, "an event belongs to the current card"
        return Event(dict(self.clock), self.device_id)

    def wait_event(self, event):
        _join(self.clock, event.clock)

    def synchronize(self):
        machine.wait(self.clock, self.device_id)


@dataclass(frozen=True)
class Event:
    clock: dict
    device: int

    def synchronize(self):
        machine.wait(self.clock, self.device)


class Pool:
    """CuPy's default memory pool, which acts on the current card."""

    def used_bytes(self):
        return machine.cards[current.device].used

    def get_limit(self):
        return machine.cards[current.device].limit

    def set_limit(self, size):
        machine.cards[current.device].limit = size

    def total_bytes(self):
        return machine.cards[current.device].pooled

    def free_bytes(self):
        return self.total_bytes() - self.used_bytes()

    def free_all_blocks(self):
        machine.open(current.device)
        machine.cards[current.device].pooled = self.used_bytes()


def memory_info():
    machine.open(current.device)
    card = machine.cards[current.device]
    return max(0, card.capacity - card.pooled), card.capacity


machine = Machine()
