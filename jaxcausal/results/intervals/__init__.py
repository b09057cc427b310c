"""The kinds of interval that a parameter can have. Each gives its own tests too."""
