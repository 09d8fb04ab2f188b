"""One colour for each group, in every chart and figure."""

from colorsys import hsv_to_rgb

from matplotlib.colors import to_hex

from smallvessel.reports.group.data import PublishedGroup

NEUTRAL = "#444c56"  # everyone together, and people without a group
# Okabe and Ito's, which people who are colour-blind can tell apart.
_PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#9c8f00")


def group_colours(published: PublishedGroup) -> dict[str, str]:
    """By group, the controls first."""
    return {
        name: _PALETTE[at] if at < len(_PALETTE) else to_hex(hsv_to_rgb(at * 0.618034 % 1, 0.7, 0.55))
        for at, name in enumerate(published.groups)
    }
