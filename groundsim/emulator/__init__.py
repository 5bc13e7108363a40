"""The SimPy emulator: satellites, links and stations round the flight software."""
