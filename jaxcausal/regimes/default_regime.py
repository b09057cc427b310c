"""The regime of an estimator that was given none."""


class DefaultRegime(int):
    """Treatment 0. It can be told from a 0 that the user wrote, so that a fit can ask."""


DEFAULT_REGIME = DefaultRegime(0)
