"""Renews the built-in detector's response, which comes with the package."""

from groundsim.detector.monte_carlo import ship
from groundsim.scenario.loading import load_scenario

if __name__ == "__main__":
    detector = load_scenario().detector
    ship(detector.design(detector.geometry))
