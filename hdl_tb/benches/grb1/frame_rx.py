"""grb_frame_rx, which has no time-out in GRB1."""

from hdl_tb.benches.frame_rx import (
    a_reset_in_mid_frame_forgets_it,
    frames_of_every_size_come_through_and_corrupt_ones_do_not,
)

__all__ = [
    "a_reset_in_mid_frame_forgets_it",
    "frames_of_every_size_come_through_and_corrupt_ones_do_not",
]
