"""The checks on data, formulas and regimes. Those on a process lie beside it."""
