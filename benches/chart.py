"""Draw speed-ups as horizontal bars on a logarithmic scale."""

import math
from html import escape

ROW_HEIGHT = 22
LABEL_WIDTH = 150
DECADE_WIDTH = 130
TOP = 44
LEAST = 0.5


def x_of(speedup: float) -> float:
    return round(LABEL_WIDTH + DECADE_WIDTH * math.log10(max(speedup, LEAST) / LEAST), 1)


def draw_speedups(speedups: dict[str, float]) -> str:
    greatest = max(speedups.values())
    width, bottom = x_of(greatest) + 70, TOP + ROW_HEIGHT * len(speedups)
    parts = [
        (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{bottom + 28}"'
            ' font-family="sans-serif" font-size="12">'
        ),
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="22" font-size="14">Speed-up over the fastest peer</text>',
    ]
    for decade in range(int(math.log10(max(greatest, 1))) + 1):
        x = x_of(10**decade)
        parts.append(f'<path d="M{x} {TOP - 6}V{bottom}" stroke="#ccc"/>')
        parts.append(f'<text x="{x}" y="{bottom + 16}" text-anchor="middle">{10**decade}x</text>')
    for row, name in enumerate(sorted(speedups, key=lambda name: -speedups[name])):
        y, end = TOP + ROW_HEIGHT * row, x_of(speedups[name])
        colour = "#3b7dd8" if speedups[name] >= 1 else "#e08a2e"
        parts += [
            f'<text x="{LABEL_WIDTH - 8}" y="{y + 12}" text-anchor="end">{escape(name)}</text>',
            f'<path d="M{LABEL_WIDTH} {y + 8}H{end}" stroke="{colour}" stroke-width="14"/>',
            f'<text x="{end + 6}" y="{y + 12}">{speedups[name]:.1f}x</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
