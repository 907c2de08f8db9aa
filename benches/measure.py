"""The options that each benchmark gets, and the table of samples that it returns."""

from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from statistics import median


@dataclass(frozen=True)
class Options:
    names: list[str]
    rounds: int
    seconds: float
    trace: Path | None
    value_size: str
    types: list[str]
    megabytes: int

    def among(self, *able: str) -> list[str]:
        return [name for name in self.names if name in able]


@dataclass
class Table:
    """A row for each figure and a column for each server. A cell shows the median of its samples."""

    title: str
    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def add(self, figure: str, server: str, sample: float) -> None:
        self.samples.setdefault(figure, {}).setdefault(server, []).append(sample)

    def markdown(self) -> str:
        servers = list(dict.fromkeys(server for row in self.samples.values() for server in row))
        rows = [[self.title, *servers], ["---", *["---:"] * len(servers)]]
        rows += [[figure, *(cell(row.get(server, [])) for server in servers)] for figure, row in self.samples.items()]
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)

    def svg(self) -> str:
        """A group of bars for each figure, all on one scale."""
        left, longest_bar, row_height = 190, 450, 20
        scale = longest_bar / max(median(samples) for row in self.samples.values() for samples in row.values())
        shapes, y = [f'<text x="16" y="28" font-size="17">{escape(self.title)}</text>'], 28
        for figure, row in self.samples.items():
            y += row_height + 12
            shapes.append(f'<text x="16" y="{y}" font-weight="bold">{escape(figure)}</text>')
            for server, samples in row.items():
                y += row_height
                width = max(0, round(median(samples) * scale))
                colour = "#0072b2" if server.startswith("Larder") else "#b0b0b0"
                shapes += [
                    f'<text x="{left - 8}" y="{y}" text-anchor="end">{escape(server)}</text>',
                    f'<rect x="{left}" y="{y - 12}" width="{width}" height="15" fill="{colour}"/>',
                    f'<text x="{left + width + 6}" y="{y}">{number(median(samples))}</text>',
                ]
        size = f'width="720" height="{y + row_height}"'
        head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
        return "\n".join([head, f'<rect {size} fill="#fff"/>', *shapes, "</svg>\n"])


def cell(samples: list[float]) -> str:
    """Formats the median, and half the range of the samples as a percentage of the median."""
    if not samples:
        return ""
    middle = median(samples)
    if len(samples) == 1 or middle == 0:
        return number(middle)
    return f"{number(middle)} ±{(max(samples) - min(samples)) / 2 / middle:.0%}"


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
