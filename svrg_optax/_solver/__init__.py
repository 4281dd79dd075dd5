"""`minimize`: proximal SVRG to start with, and proximal Newton steps to finish.

Read it in this order:

    The algorithm      descent (the outer loop), newton, svrg, stopping, unbounded, recheck
    The Hessian        curvature (which form to use), hessians, conjugate, preconditioners
    Newton's step      active_set (lasso and bounds), multipliers (other penalties), line_search
    The user's side    minimize, result, objective, penalty, layout
    The devices' side  source, arrays, sparse, stream, kernels, tracing
"""
