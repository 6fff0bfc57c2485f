"""The independent groups of draws whose spread gives an error bar."""

from scipy import special

# Enough groups for their spread to be a usable error bar.
NUM_GROUPS = 32


def student_factor(num_groups: int) -> float:
    """Widens an error taken from the spread of few groups, so that 1.96 of it cover 95%."""
    return float(special.stdtrit(num_groups - 1, 0.975) / special.ndtri(0.975))
