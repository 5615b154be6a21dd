"""The NatNet conversation, without sockets or a clock: datagrams in, frames and requests out."""

import math
import struct
from collections import Counter, deque
from collections.abc import Sequence

from estimation import natnet
from estimation.frames import Frame, PoseTable

RETRY_PERIOD = 0.1
HEARTBEAT_PERIOD = 0.5  # keep-alive and echo
# After this long without a frame Motive may have restarted, so its ids count for nothing until asked anew.
SILENCE = 0.5
QUIET = 0.08  # a server that has forgotten a unicast client sends nothing until greeted again
OLDEST, TOO_NEW = (2, 5), (5, 0)

_REORDERING = 24  # frames; a number further back than this is a restart
_RATE_TRIES = 5
_ECHOES_KEPT = 8
_NO_CONTENT = (natnet.TEXT, natnet.KEEP_ALIVE, natnet.NOT_UNDERSTOOD)
_read_header = natnet.HEADER.unpack_from


class Session:
    def __init__(
        self, names: Sequence[str], up_axis: str = "y", scale: float = 1.0, markers: bool = False
    ) -> None:
        if len(set(names)) != len(names):
            raise ValueError("each rigid body can be asked for only once")
        self.server: natnet.ServerInfo | None = None
        self.models: list[tuple[str, int]] | None = None
        self.frame_rate: float | None = None
        self.rejected = 0
        self.last_rejection = ""
        self.next_due = -math.inf  # when `requests` next has something to do
        self._names = list(names)
        self._table = PoseTable(len(names), up_axis, scale)
        self._version, self._markers, self._masked = OLDEST, markers, False
        self._ids: dict[str, int] = {}
        self._echoes: deque[tuple[float, float]] = deque(maxlen=_ECHOES_KEPT)
        self._next_retry = self._next_heartbeat = self._heard = self._nudged = -math.inf
        self._start_over()

    def _start_over(self) -> None:
        self._greeted = self._models_wanted = False
        self._rows: dict[int, int] | None = None
        self._strangers: set[int] = set()
        self._number: float = -math.inf
        self._rate_tries = 0
        self._echo: tuple[bytes, float] | None = None
        self._echoes.clear()
        self._clock_offset = self._tick = math.nan
        self._hurry()

    def _hurry(self) -> None:
        self.next_due = self._next_retry = -math.inf

    @property
    def supported(self) -> bool:
        return OLDEST <= self._version < TOO_NEW

    def shared_ids(self) -> list[str]:
        """The wanted bodies that cannot be told from another in a frame. They are reported absent."""
        uses = Counter(ident for _, ident in self.models or ())
        return [name for name, ident in self._ids.items() if uses[ident] > 1]

    def requests(self, now: float) -> list[bytes]:
        """The datagrams to send to the command port now."""
        if self._greeted and now - self._heard >= SILENCE:
            self._start_over()
        due = []
        if now >= self._next_retry:
            due = self._questions()
            self._next_retry = now + RETRY_PERIOD if due else math.inf
        self.next_due = self._next_retry
        if self._greeted:
            if now >= self._next_heartbeat:
                due += self._heartbeat(now)
                self._next_heartbeat = now + HEARTBEAT_PERIOD
            if now >= max(self._heard, self._nudged) + QUIET:
                due.append(natnet.connect_message())
                self._nudged = now
            next_nudge = max(self._heard, self._nudged) + QUIET
            self.next_due = min(self._next_retry, self._next_heartbeat, next_nudge, self._heard + SILENCE)
        return due

    def _questions(self) -> list[bytes]:
        if not self._greeted:
            return [natnet.connect_message()]
        due = []
        if self._rate_tries > 0:
            self._rate_tries -= 1
            due.append(natnet.message(natnet.REQUEST, b"FrameRate\0"))
        if self._models_wanted:
            # Some releases of Motive answer only one of the two forms.
            due.append(natnet.message(natnet.ASK_MODELS, natnet.EVERY_MODEL * self._masked))
            self._masked = not self._masked
        return due

    def _heartbeat(self, now: float) -> list[bytes]:
        if self._version < (3, 0):  # these servers know neither keep-alive nor echo
            return [natnet.connect_message()]
        token = struct.pack("<Q", int(now * 1e6) % 2**64)
        self._echo = token, now
        return [natnet.message(natnet.ECHO, token), natnet.message(natnet.KEEP_ALIVE)]

    def accept(self, data: bytes, arrival: float) -> Frame | None:
        """Take in any datagram from the server. A bad one is counted, never raised."""
        try:
            ident, length = _read_header(data)
            if length != len(data) - 4:
                raise ValueError("the datagram is not as long as its header says")
            if ident == natnet.FRAME:
                return self._frame(data, arrival)
            self._reply(ident, data, arrival)
        except natnet.MALFORMED as error:
            self.reject(str(error) if isinstance(error, ValueError) else "the datagram ends too early")
        return None

    def reject(self, why: str) -> None:
        self.rejected += 1
        self.last_rejection = why

    def _frame(self, data: bytes, arrival: float) -> Frame | None:
        if self._rows is None:
            return None
        number, stamp, exposure, flags, bodies = natnet.parse_frame(data, self._version)
        if not math.isfinite(stamp):
            raise ValueError("the frame's time is not a number")
        if number < self._number - _REORDERING or arrival - self._heard >= SILENCE:
            self._start_over()
            return None
        self._number, self._heard = number, arrival
        if self._version < (2, 7):  # the time is missing, or a float32 that is too coarse within hours
            if self.frame_rate:
                stamp = number / self.frame_rate
            elif self._rate_tries:
                return None
        poses = self._table.arrange(bodies, self._rows)
        if flags & natnet.MODELS_CHANGED or self._table.stranger is not None:
            self._doubt_models(bool(flags & natnet.MODELS_CHANGED))
        latency = arrival + self._clock_offset - exposure * self._tick if exposure else math.nan
        cloud = self._table.cloud(natnet.parse_markers(data, self._version)) if self._markers else None
        return Frame(number, stamp, arrival, latency, not flags & natnet.EDIT_MODE, *poses, cloud)

    def _doubt_models(self, changed: bool) -> None:
        stranger, self._table.stranger = self._table.stranger, None
        if stranger is not None and stranger not in self._strangers:
            self._strangers.add(stranger)  # ask once: some ids are in no list
            changed = True
        if changed and not self._models_wanted:
            self._models_wanted = True
            self._hurry()

    def _reply(self, ident: int, data: bytes, arrival: float) -> None:
        if ident == natnet.SERVER_INFO:
            self._greet(natnet.parse_server_info(data), arrival)
        elif ident == natnet.MODELS:
            if self._greeted:
                self._learn(natnet.parse_models(data, self._version), arrival)
        elif ident == natnet.RESPONSE:
            (rate,) = struct.unpack("<4xf", data)
            if 1 <= rate <= 10_000:
                self.frame_rate, self._rate_tries = rate, 0
        elif ident == natnet.ECHO_REPLY:
            self._synchronise(*struct.unpack("<4x8sQ", data), arrival=arrival)
        elif ident in (natnet.DISCONNECT, natnet.TIMED_OUT):
            self._start_over()
        elif ident not in _NO_CONTENT:
            raise ValueError(f"message {ident} is unknown")

    def _greet(self, server: natnet.ServerInfo, arrival: float) -> None:
        if self._greeted and server == self.server:
            return
        self.server, self._version = server, server.version
        if not self.supported:
            self._greeted, self._rows = False, None
            return
        self._start_over()
        self._greeted = self._models_wanted = True
        self._rate_tries = _RATE_TRIES
        self._heard, self._next_heartbeat = arrival, -math.inf

    def _learn(self, models: list[tuple[str, int]], arrival: float) -> None:
        if self._rows is None:
            self._heard = arrival
        # Of two bodies with one name, stay with the one that we were following.
        kept = {name: ident for name, ident in self._ids.items() if (name, ident) in models}
        found = dict(reversed(models)) | kept
        self._ids = {name: found[name] for name in self._names if name in found}
        self.models, self._models_wanted = models, False
        shared = self.shared_ids()
        self._rows = {ident: -1 for _, ident in models} | {
            ident: self._names.index(name) for name, ident in self._ids.items() if name not in shared
        }

    def _synchronise(self, token: bytes, ticks: int, *, arrival: float) -> None:
        """Server time minus ours, from the quickest recent echo; wrong by at most half its round trip."""
        if not (self._echo and self._echo[0] == token and self.server and self.server.ticks_per_second):
            return
        sent, self._echo = self._echo[1], None
        self._tick = 1 / self.server.ticks_per_second
        self._echoes.append((arrival - sent, ticks * self._tick - (sent + arrival) / 2))
        self._clock_offset = min(self._echoes)[1]
