"""The transformations that are not in the paper. The solver, in `_solver/`, is not either."""
