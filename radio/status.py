"""The bits of the firmware's log variable `supervisor.info`."""

CAN_ARM, ARMED, AUTO_ARM, CAN_FLY, FLYING, TUMBLED, LOCKED, CRASHED = (1 << bit for bit in range(8))

READY = CAN_ARM | CAN_FLY  # either means that the firmware's own checks have passed
UPSET = TUMBLED | CRASHED
IDLE = CAN_ARM | ARMED | AUTO_ARM | CAN_FLY  # all that a healthy drone at rest shows
