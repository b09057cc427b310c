"""Every kind of regime, and the one way to lay it over observed or simulated rows."""
