"""The bits of the firmware's log variable `supervisor.info`."""

CAN_ARM, ARMED, AUTO_ARM, CAN_FLY, FLYING, TUMBLED, LOCKED, CRASHED = (1 << bit for bit in range(8))
DECK_FAULT = 1 << 11  # bits 8 to 10 are the high-level commander's, and bit 9 is set at rest

READY = CAN_ARM | CAN_FLY  # either means that the firmware's own checks have passed
UPSET = TUMBLED | CRASHED
TROUBLE = UPSET | LOCKED | DECK_FAULT
