"""Square roots of Gramians, and the Schur forms that they are computed in."""
