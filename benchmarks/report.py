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
        info, cpu = sf.build_info(), Path("/proc/cpuinfo")
        names = re.findall(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else []
        lines = [
            f"Measured on: {names[0] if names else platform.processor()}, "
            f"{info['threads']} cores, {info['isa']}; "
            f"Python {info['python']}, NumPy {info['numpy']}."
        ]
        for title in sorted(self.tables, key=lambda title: title == "Targets"):
            header, rows = self.tables[title]
            lines += [
                "",
                f"### {title}",
                "",
                *(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)),
            ]
        return "\n".join(lines)

    def draw(self, path):
        from matplotlib.figure import Figure

        picture = Figure(figsize=(10.5, 4.2), layout="constrained")
        panels = picture.subplots(1, len(self.curves), squeeze=False)[0]
        labels = list(dict.fromkeys(label for curves in self.curves.values() for label in curves))
        handles = {}
        for ax, (name, curves) in zip(map(style.axes, panels), self.curves.items(), strict=True):
            for label, points in curves.items():
                # A solver's variant takes its colour, dashed.
                solver, _, variant = label.partition(", with ")
                index = labels.index(solver) + 8 * bool(variant)
                (handles[label],) = ax.loglog(
                    *zip(*sorted(points), strict=True),
                    marker="osD^vP*X"[index % 8],
                    markersize=4,
                    **style.line_style(index),
                )
            ax.axvline(1e-6, color=style.GREY, linewidth=0.6)
            ax.set(
                title=f"Workload {name}",
                xlabel="measured error",
                ylabel="members per second, one thread",
            )
        picture.legend(handles.values(), handles, loc="outside right upper", frameon=False)
        picture.savefig(path, dpi=110)

    def write(self, page, picture):
        before, _, rest = page.read_text().partition(_BEGIN)
        page.write_text(f"{before}{_BEGIN}\n{self.text()}\n\n{_END}{rest.partition(_END)[2]}")
        self.draw(picture)
