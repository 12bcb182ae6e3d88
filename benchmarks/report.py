"""Collect a run's measurements, and write them into the performance page."""

import dataclasses
import platform
import re
from pathlib import Path

import seirs_fast as sf
from seirs_fast.plots import style

_BEGIN, _END = "<!-- make bench writes from here -->", "<!-- to here -->"


def figure(value):
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


@dataclasses.dataclass
class Report:
    tables: dict = dataclasses.field(default_factory=dict)  # title: (header, rows)
    curves: dict = dataclasses.field(default_factory=dict)  # workload: solver: [(error, speed)]

    def row(self, title, **cells):
        header = [name.replace("_", " ") for name in cells]
        self.tables.setdefault(title, (header, []))[1].append(
            [str(cell) for cell in cells.values()]
        )

    def target(self, what, value, *, at_least=None, at_most=None):
        met = value >= at_least if at_most is None else value <= at_most
        goal = f"≥ {figure(at_least)}" if at_most is None else f"≤ {figure(at_most)}"
        self.row(
            "Targets",
            Measure=what,
            Target=goal,
            Measured=figure(value) + ("" if met else " **(missed)**"),
        )

    def text(self):
        lines = [_machine()]
        for title in sorted(self.tables, key=lambda title: title == "Targets"):
            header, rows = self.tables[title]
            lines += [
                "",
                f"### {title}",
                "",
                *(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)),
            ]
        return "\n".join(lines)

    def merged_into(self, text):
        """These rows replace those that begin alike. Figures of two machines are never mixed."""
        tables = _tables_in(text) if _machine() in text else {}
        for title, (header, rows) in self.tables.items():
            old_header, old_rows = tables.get(title, (header, []))
            groups = _by_first_cell(old_rows * (old_header == header)) | _by_first_cell(rows)
            tables[title] = header, [row for group in groups.values() for row in group]
        return Report(tables)

    def write(self, docs, afresh):
        page = docs / "performance.md"
        before, _, rest = page.read_text().partition(_BEGIN)
        old, _, after = rest.partition(_END)
        text = self.merged_into("" if afresh else old).text()
        page.write_text(f"{before}{_BEGIN}\n{text}\n\n{_END}{after}")
        for name, curves in self.curves.items():
            _draw(name, curves, docs / "images" / f"work-precision-{name.lower()}.png")


def _machine():
    info, cpu = sf.build_info(), Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else []
    return (
        f"Measured on: {names[0] if names else platform.processor()}, "
        f"{info['threads']} cores, {info['isa']}; Python {info['python']}, NumPy {info['numpy']}."
    )


def _tables_in(text):
    tables = {}
    for section in text.split("\n### ")[1:]:
        title, *lines = section.splitlines()
        header, _, *rows = (line[2:-2].split(" | ") for line in lines if line.startswith("|"))
        tables[title] = header, rows
    return tables


def _by_first_cell(rows):
    groups = {}
    for row in rows:
        groups.setdefault(row[0], []).append(row)
    return groups


def _draw(name, curves, path):
    from matplotlib.figure import Figure

    picture = Figure(figsize=(8.5, 4.2), layout="constrained")
    ax = style.axes(picture.subplots())
    for index, (label, points) in enumerate(curves.items()):
        ax.loglog(
            *zip(*sorted(points), strict=True),
            label=label,
            marker="osD^vP*X"[index % 8],
            markersize=4,
            **style.line_style(index),
        )
    ax.axvline(1e-6, color=style.GREY, linewidth=0.6)
    ax.set(
        title=f"Workload {name}", xlabel="measured error", ylabel="members per second, one thread"
    )
    picture.legend(loc="outside right upper", frameon=False)
    picture.savefig(path, dpi=110)
