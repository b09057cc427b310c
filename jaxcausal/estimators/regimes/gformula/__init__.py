"""The parametric g-formula: models fitted by the engine, and a simulation from them in NumPy."""
