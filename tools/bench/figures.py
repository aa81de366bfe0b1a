"""An experiment's result, as a Markdown table and as a bar chart."""

import sys
from dataclasses import dataclass, field
from html import escape

COLOURS = ["#e39b35", "#2e7fc1", "#8bbdea"]
LABEL_WIDTH, BAR_WIDTH, BAR_HEIGHT = 150, 420, 14


def shown(value: str | float) -> str:
    if isinstance(value, str):
        return value
    digits = 0 if isinstance(value, int) or abs(value) >= 1000 else 1 if abs(value) >= 10 else 2
    return f"{value:,.{3 if 0 < abs(value) < 0.1 else digits}f}"


@dataclass
class Table:
    name: str
    # The first is that of the rows' labels.
    columns: list[str]
    # The columns that the chart shows side by side.
    plotted: list[str] = field(default_factory=list)
    rows: list[tuple[str, list[float]]] = field(default_factory=list)

    def add(self, label: object, *values: float) -> None:
        self.rows.append((str(label), list(values)))
        print(f"{self.name}: {label}:", *map(shown, values), file=sys.stderr, flush=True)

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns)]
        lines += [[label, *map(shown, values)] for label, values in self.rows]
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def svg(self) -> str:
        picked = [self.columns.index(column) - 1 for column in self.plotted]
        longest = max(values[index] for _, values in self.rows for index in picked) or 1
        parts = [f'<text x="8" y="18" font-weight="bold">{escape(self.columns[0])}</text>']
        for place, (column, colour) in enumerate(zip(self.plotted, COLOURS, strict=False)):
            parts.append(
                f'<text x="{LABEL_WIDTH + 170 * place}" y="38" fill="{colour}">■ {escape(column)}</text>'
            )
        y = 48
        for label, values in self.rows:
            parts.append(f'<text x="8" y="{y + 11}">{escape(label)}</text>')
            for index, colour in zip(picked, COLOURS, strict=False):
                width = max(values[index], 0) / longest * BAR_WIDTH
                box = f'x="{LABEL_WIDTH}" y="{y}" width="{width:.1f}" height="{BAR_HEIGHT - 2}"'
                parts.append(f'<rect {box} fill="{colour}"/>')
                parts.append(
                    f'<text x="{LABEL_WIDTH + width + 5:.1f}" y="{y + 11}">{shown(values[index])}</text>'
                )
                y += BAR_HEIGHT
            y += 6
        size = f'width="{LABEL_WIDTH + BAR_WIDTH + 70}" height="{y}"'
        head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
        return "\n".join([head, f'<rect {size} fill="white"/>', *parts, "</svg>\n"])
