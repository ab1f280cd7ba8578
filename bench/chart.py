"""The results as a bar chart in SVG, on a logarithmic scale."""

import html
import math

from measure import Row

WIDTH, LABELS, STEP, TOP = 820, 400, 24, 44


def draw(rows: list[Row]) -> str:
    bars = [(f"{row.work} (beside {row.peer_name})", row.speedup) for row in rows if row.speedup]
    decades = math.ceil(math.log10(max(10, *(speedup for _, speedup in bars))))
    height = TOP + STEP * len(bars) + 30

    def x(speedup: float) -> float:
        return LABELS + 40 + math.log10(speedup) / decades * (WIDTH - LABELS - 110)

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}"',
        ' font-family="sans-serif" font-size="12">',
        f'<rect width="{WIDTH}" height="{height}" fill="white"/>',
        '<text x="10" y="22" font-size="15" font-weight="bold">Speed of xds, as a multiple of its peer\'s</text>',
    ]
    for line in (10**power for power in range(decades + 1)):
        parts.append(f'<path d="M{x(line):.0f} {TOP - 6}V{height - 26}" stroke="{"#333" if line == 1 else "#ddd"}"/>')
        parts.append(f'<text x="{x(line):.0f}" y="{height - 10}" text-anchor="middle">{line:,}×</text>')
    for number, (label, speedup) in enumerate(bars):
        y, (left, right) = TOP + number * STEP, sorted((x(1), x(speedup)))
        figure, color = (
            f"{speedup:,.0f}" if speedup >= 10 else f"{speedup:.2f}",
            "#2a6fb0" if speedup >= 1 else "#c8553d",
        )
        parts.append(f'<text x="{LABELS}" y="{y + 12}" text-anchor="end">{html.escape(label)}</text>')
        parts.append(f'<rect x="{left:.1f}" y="{y}" width="{max(right - left, 1):.1f}" height="16" fill="{color}"/>')
        parts.append(f'<text x="{right + 6:.0f}" y="{y + 12}">{figure}×</text>')
    return "\n".join([*parts, "</svg>\n"])
