"""The radio links: turns on a dongle, loss and delay."""

import numpy as np

from sim.drone import RELEASE, SETPOINT, UNLOCK, Drone
from sim.jit import compiled

DONGLE_CAPACITY = 300.0  # packets/s of a Crazyradio 2.0 that changes address for each
LOG_BLOCK_TIMEOUT = 1.0  # s without radio contact, after which the firmware deletes its log blocks

# Columns of a packet in the air; the setpoint's four values come first.
_REQUESTS, _DUE = 4, 5


class Links:
    """Carries what the PC posts to each drone's `inbox`."""

    def __init__(self, drones: np.ndarray, dongles: np.ndarray, period: float, longest_delay: float) -> None:
        count = len(drones)
        self.dongles = np.unique(dongles, return_inverse=True)[1]
        self.capacity = np.full(self.dongles.max() + 1, np.inf)  # packets/s of each dongle
        self._drones = drones
        self._period = period
        self._sharers = np.bincount(self.dongles)[self.dongles].astype(float)
        # A drone's turn comes when its credit reaches 1; the sharers of a dongle start staggered.
        place = np.array([np.sum(self.dongles[:i] == self.dongles[i]) for i in range(count)])
        self._credit = place / self._sharers
        self._share = np.ones(count)
        self._newest = np.zeros((count, 4))
        self._air = np.zeros((count, round(longest_delay / period) + 3, 6))

    def share_out(self) -> None:
        """Divide each dongle's `capacity` equally: cflib polls an idle or dead drone as often as any."""
        self._share[:] = np.minimum(1.0, self.capacity[self.dongles] * self._period / self._sharers)

    def post(self, setpoints: np.ndarray, mask: np.ndarray) -> None:
        _post(self._drones, self._newest, setpoints, mask)

    def request(self, request: int, mask: np.ndarray) -> None:
        _request(self._drones, request, mask)

    def carry(self, now: float, chance: np.ndarray) -> None:
        """One period. `chance` holds a uniform number per drone."""
        _carry(self._drones, self._newest, self._air, self._credit, self._share, now, self._period, chance)


@compiled
def _post(drones: np.ndarray, newest: np.ndarray, setpoints: np.ndarray, mask: np.ndarray) -> None:
    for i in range(len(drones)):
        if mask[i]:
            for column in range(4):
                newest[i, column] = setpoints[i, column]
            unlock = UNLOCK if setpoints[i, 3] == 0 else 0
            drones[i].outbox = (drones[i].outbox & ~RELEASE) | SETPOINT | unlock


@compiled
def _request(drones: np.ndarray, request: int, mask: np.ndarray) -> None:
    for i in range(len(drones)):
        if mask[i]:
            drones[i].outbox |= request


@compiled
def _carry(
    drones: np.ndarray,
    newest: np.ndarray,
    air: np.ndarray,
    credit: np.ndarray,
    share: np.ndarray,
    now: float,
    period: float,
    chance: np.ndarray,
) -> None:
    for i in range(len(drones)):
        drone = drones[i]
        # A mock dongle has already lost what is to be lost, and notes each contact itself.
        lost = chance[i] < max(drone.link_loss, drone.added_loss) and not drone.by_dongle
        drone.reachable = now >= drone.boots_at and not lost
        if drone.reachable and not drone.by_dongle:
            drone.radio_at = now
        elif now - drone.radio_at > LOG_BLOCK_TIMEOUT:
            drone.logging = False
        credit[i] += share[i]
        if credit[i] >= 1 - 1e-9:
            credit[i] -= 1
            if drone.reachable and drone.outbox:
                # Half a period early, so that the delay rounds to the nearest tick.
                due = now + drone.link_delay + drone.added_delay - period / 2
                _transmit(drone, newest[i], air[i], due)
                drone.acknowledged_at = now
            # The radio repeats other requests until they are acknowledged; a lost setpoint is superseded.
            drone.outbox &= ~(SETPOINT | UNLOCK)
        elif newest[i, 3] != 0:
            drone.outbox &= ~UNLOCK
        _deliver(drone, air[i], now)


@compiled
def _transmit(drone: Drone, setpoint: np.ndarray, air: np.ndarray, due: float) -> None:
    slot = drone.queued % len(air)
    for column in range(4):
        air[slot, column] = setpoint[column]
    air[slot, _REQUESTS] = drone.outbox
    air[slot, _DUE] = due
    drone.queued += 1
    drone.outbox = 0


@compiled
def _deliver(drone: Drone, air: np.ndarray, now: float) -> None:
    while drone.delivered < drone.queued and air[drone.delivered % len(air), _DUE] <= now:
        packet = air[drone.delivered % len(air)]
        drone.delivered += 1
        requests = int(packet[_REQUESTS])
        if requests & SETPOINT:
            drone.set_roll, drone.set_pitch = packet[0], packet[1]
            drone.set_yaw_rate, drone.set_thrust = packet[2], packet[3]
            drone.inbox &= ~RELEASE
        drone.inbox |= requests
