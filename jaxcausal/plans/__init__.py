"""Analysis plans: a pre-specified analysis in a TOML file, whose keys are those of the API."""
