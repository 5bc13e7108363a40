"""Everything round the flight software: sky, orbits, emulator, ground segment and studies."""

__version__ = "0.3.0"
