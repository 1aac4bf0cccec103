"""The two ways in which reading a `.m` file goes wrong."""


class UnreadableError(Exception):
    """The file is broken or over a limit, so reading stops at once."""

    def __init__(self, cause: str, position: int | None = None) -> None:
        super().__init__(cause)
        self.position = position


class UnevaluableError(Exception):
    """One statement is beyond the evaluator. That matters only if the case depends on its result."""

    def __init__(self, cause: str, origin: "UnevaluableError | None" = None) -> None:
        super().__init__(cause)
        self.position: int | None = None
        self.origin: UnevaluableError | None = origin and (origin.origin or origin)
        """The earlier failure that this one follows from."""
