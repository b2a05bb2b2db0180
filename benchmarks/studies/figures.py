"""The figure of docs/validity.md."""

import matplotlib.pyplot as plt

COLORS = {
    "sksi": "#0072B2",
    "hypothesis": "#009E73",
    "interval": "#E69F00",
    "Bonferroni": "#999999",
}


def power_curves(table, path):
    parts = table.Setting.str.extract(r"(?P<pipeline>.*), signal (?P<signal>.*)")
    groups = table.join(parts).dropna(subset="signal").groupby("pipeline", sort=False)
    figure, axes = plt.subplots(2, 3, figsize=(9, 5.2), sharey=True, layout="constrained")
    for ax, (name, rows) in zip(axes.flat, groups):
        for column, color in COLORS.items():
            ax.plot(rows.signal.astype(float), rows[column], "o-", color=color, label=column)
        ax.set(title=name, xlabel="signal", ylim=(-4, 104))
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes[:, 0]:
        ax.set_ylabel("power, %")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=110)
    plt.close(figure)
