"""Rotations to a given diagonal (Schur-Horn), and the actuator moves that are planned with them."""
