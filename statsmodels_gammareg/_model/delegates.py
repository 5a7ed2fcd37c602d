"""Results methods that belong to later layers."""


class Diagnostics:
    """Placeholder, filled as those layers arrive."""
