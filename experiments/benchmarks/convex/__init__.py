"""Times `minimize` against other solvers of convex problems."""
