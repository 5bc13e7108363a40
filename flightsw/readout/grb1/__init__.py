"""The first version of the protocol, for the boards, RTL and recordings that speak it."""
