"""The parametric g-formula: models fitted by the engine, and a simulation from them.

Formulas become nodes that JAX can trace (`terms`), and the simulation scans over the periods
(`traced`). Its draws are held fixed and their likelihood is differentiated, so the engine sees the
result to first order in the coefficients.
"""
