"""The simulated lab on the network: NatNet and CRTP, written from their wire formats."""
