"""The decisions of a confirmatory trial: non-inferiority, multiplicity and subgroups."""
