"""lrss beside its peers on simulated data: writes a table and a plot in docs/performance.md.

python bench/peers.py            # about five minutes
python bench/peers.py --detail   # finer measurements, in a quarter of an hour; writes nothing
python bench/peers.py --no-peers # only those that need no peer
"""

import argparse
from contextlib import suppress

import additive_targets
import numpy as np
import targets
from additive_targets import BAM, OURS, RUST
from cases import DOCS, machine, publish, show_time, table
from contenders import PEERS, Missing, measure
from matplotlib.figure import Figure
from ratios import report
from tqdm import tqdm

SIZES = (10**4, 10**6)
CURVES = ("lrss, default", *PEERS)
HEADLINES = {
    "One curve, 10,000 rows": ("lrss, default", PEERS, 1, 10**4),
    "One curve, 1,000,000 rows": ("lrss, default", PEERS, 1, 10**6),
    "Four smooths, 1,000,000 rows": (OURS, [BAM], "four", 10**6),
    "The same with Poisson counts": (OURS, [BAM], "poisson", 10**6),
    "A surface, 1,000,000 rows": ("lrss, default thin plate", ["bam, thin plate"], "waves", 10**6),
    "10,000 groups of 100 rows": ("lrss ByGroup", ["smooth.spline, by 100 rows"], 1, 10**6),
}


def comparison() -> str:
    runs = [(name, 1, n) for n in SIZES for name in CURVES]
    runs += [(name, "four", 10**4) for name in (OURS, BAM, *RUST)]
    for ours, peers, case, n in HEADLINES.values():
        runs += [(name, case, n) for name in (ours, *peers) if (name, case, n) not in runs]
    rows = []
    for name, case, n in tqdm(runs, "peers"):
        label = [f"Case {case}" if isinstance(case, int) else case, f"{n:,}", name]
        try:
            seconds, megabytes, mse, release = measure(name, case, n)
            rows.append(
                [
                    *label,
                    release,
                    show_time(seconds),
                    f"{megabytes:.0f}",
                    f"{mse:.2e}" if mse >= 0 else "",
                ]
            )
        except Missing as reason:
            rows.append([*label, f"**missing**: {reason}", "", "", ""])
    return table(["Data", "n", "Program", "Version", "Time", "Peak MB", "MSE"], rows)


def headline() -> str:
    rows = []
    for what, (ours, peers, case, n) in HEADLINES.items():
        times = {}
        for name in peers:
            with suppress(Missing):
                times[name.split(",")[0]] = measure(name, case, n).seconds
        peer = min(times, key=times.__getitem__, default=None)
        theirs = f"{show_time(times[peer])} (`{peer}`)" if peer else "not measured"
        rows.append([what, show_time(measure(ours, case, n).seconds), theirs])
    return table(["A fit to", "lrss", "Fastest peer measured"], rows)


def draw() -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for place, name in enumerate(CURVES):
        try:
            result = measure(name, 1, SIZES[-1])
        except Missing:
            panels[0].text(0.02, place, "missing", transform=panels[0].get_yaxis_transform())
            continue
        for panel, value in zip(panels, result[:3], strict=True):
            panel.plot(max(value, 1e-9), place, "o", color="C3" if "lrss" in name else "0.3")
    for panel, label in zip(panels, ("seconds", "peak MB beyond the data", "MSE"), strict=True):
        panel.set(xscale="log", xlabel=label)
        panel.grid(alpha=0.3)
    panels[2].set(xscale="linear", xlim=(0, None))
    panels[0].set_yticks(np.arange(len(CURVES)), CURVES)
    panels[0].invert_yaxis()
    figure.suptitle(f"Case 1, n = {SIZES[-1]:,}: further left is better")
    figure.savefig(DOCS / "images" / "peers.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--detail", action="store_true")
    options, modules = parser.parse_args(), (targets, additive_targets)
    if options.detail:
        print(report(target for module in modules for target in module.against_peers()))
    if options.detail or options.no_peers:
        print(report(target for module in modules for target in module.alone()))
        return
    text = f"Measured on {machine()}.\n\n{comparison()}"
    draw()
    publish("../README.md", "headline", headline())
    publish("performance.md", "peers", text)
    print(text)


if __name__ == "__main__":
    main()
