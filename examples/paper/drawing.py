"""The paper's kinds of figure."""

from contextlib import contextmanager

import numpy as np


class Canvas:
    """Saves one experiment's figures in a folder. With no folder, it draws nothing."""

    def __init__(self, folder, number):
        self.folder, self.number = folder, number

    def __bool__(self):
        return self.folder is not None

    @contextmanager
    def _panels(self, name, rows, columns):
        from matplotlib.figure import Figure

        figure = Figure(figsize=(4 * columns, 3.3 * rows), layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False).ravel()
        self.folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / f"{self.number:02}_{name}.png", dpi=110)

    def fields(self, name, domain, **pairs):
        """For each named (given, recovered) pair of 2D fields, draw both and their difference."""
        with self._panels(name, len(pairs), 3) as axes:
            for row, (label, (given, found)) in zip(
                axes.reshape(-1, 3), pairs.items(), strict=True
            ):
                reach = np.abs(found - given).max()
                shared = {"vmin": np.min([given, found]), "vmax": np.max([given, found])}
                signed = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
                panels = [("true", given, shared), ("recovered", found, shared)]
                for ax, (title, values, style) in zip(
                    row, [*panels, ("error in", found - given, signed)], strict=True
                ):
                    image = ax.imshow(values.T, origin="lower", extent=np.ravel(domain), **style)
                    ax.figure.colorbar(image, ax=ax)
                    ax.set(title=f"{title} {label}", xlabel="x", ylabel="y")

    def curves(self, name, xlabel, ylabel, lines, xscale="linear"):
        """Draw named (x, y) lines on a logarithmic y axis. The paper's are dashed."""
        with self._panels(name, 1, 1) as (ax,):
            ax.figure.set_size_inches(7, 4.2)
            for label, (x, y) in lines.items():
                marker = "o" if len(x) < 20 else ""
                ax.plot(x, y, marker + ("--" if "paper," in label else "-"), label=label)
            ax.set(xlabel=xlabel, ylabel=ylabel, xscale=xscale, yscale="log")
            if xscale == "log":
                ax.set_xticks([], minor=True)
                ax.set_xticks(x[:6], map(str, x[:6]))
            ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))

    def against_truth(self, name, panels):
        """Draw predicted against true values, for each named (true, predicted) pair."""
        with self._panels(name, -(-len(panels) // 2), 2) as axes:
            for ax, (title, (true, predicted)) in zip(axes, panels.items(), strict=True):
                ax.plot(true, predicted, ".", markersize=3)
                ax.axline((true[0], true[0]), slope=1, color="black", linewidth=0.8)
                ax.set(title=title, xlabel="true", ylabel="predicted")

    def meshless(self, name, x, snapshot, solved, basis, estimates, nu):
        """Draw a snapshot with its seeds, their shapes, and the spread of the estimates of ν."""
        (seeds, shapes), order = basis, np.argsort(x)
        with self._panels(name, 1, 3) as (profile, widths, spread):
            profile.plot(x, snapshot, ".", color="gray", markersize=3, label="data")
            profile.plot(x[order], solved[order], label="solver")
            profile.plot(seeds, np.full_like(seeds, -1.2), "|", color="C3", label="seeds")
            profile.set(xlabel="x", ylabel="u")
            profile.legend()
            widths.plot(seeds, shapes, "o", color="C3")
            widths.set(xlabel="seed position", ylabel="shape parameter", ylim=0)
            spread.hist(100 * (estimates / nu - 1), 15)
            spread.axvline(0, color="black")
            spread.set(xlabel="error in ν (%)", ylabel="estimates")
            spread.locator_params(axis="x", nbins=5)
