"""Two-stage estimation of the effect of switching, from a secondary baseline."""
