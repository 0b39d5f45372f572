from pathlib import Path
from typing import Annotated

from typer import Option

from tailfield.commands.options import FitFolder, Force, OutputPath, Parallel, Seed, Tracking
from tailfield.platform.outcome import Outcome
from tailfield.platform.tracking import Tracker


def bootstrap(
    fit: FitFolder,
    parallel: Parallel,
    tracking: Tracking,
    replicates: Annotated[
        int,
        Option("--replicates", "-B", help="Time resamples, in each site draw if there are any."),
    ] = 100,
    site_draws: Annotated[
        int | None,
        Option(
            metavar="K",
            help="Also draw K subsets of 80% of the sites, and split the variance.",
            show_default="all sites",
        ),
    ] = None,
    hold_warp: Annotated[
        bool, Option("--hold-warp", help="Keep the warp or the regions as fitted.")
    ] = False,
    block: Annotated[
        str | None,
        Option(
            metavar="LENGTH|COORD",
            help="Resample runs of this many rows, or the groups of a coordinate such as season.",
            show_default="the data's seasons or years, else single rows",
        ),
    ] = None,
    reference: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Give intervals for χ with this site. May be repeated.",
            show_default="three sites far apart",
        ),
    ] = None,
    output: OutputPath = Path("bootstrap"),
    seed: Seed = 0,
    device: Annotated[
        str | None, Option(help="auto, cpu or cuda.", show_default="as the fit was made")
    ] = None,
    force: Force = False,
) -> Outcome:
    """Refit on resampled times, for intervals. Run it again to resume or to extend it."""
    with Tracker(tracking.experiment_name) as tracker:
        from dataclasses import replace

        from tailfield.estimators.storage import load_fit
        from tailfield.platform.workflows.bootstrap import run_bootstrap
        from tailfield.products.resampling.replicates import Resampler

        found = load_fit(fit)
        found = replace(found, spec=found.spec.replace(device=device or found.spec.device))
        resampler = Resampler(found, seed, block, hold_warp, tuple(reference or ()))
        compute = parallel.compute()
        return run_bootstrap(resampler, replicates, site_draws, output, force, compute, tracker)
