from pathlib import Path

from tailfield.commands.options import (
    FitFolder,
    Force,
    OutputPath,
    Parallel,
    Seed,
    Tracking,
    option,
)
from tailfield.platform.outcome import Outcome


def bootstrap(
    fit: FitFolder,
    parallel: Parallel,
    tracking: Tracking,
    replicates: int = option(
        "Replicates, in each site draw if there are any.", flags="--replicates -B", default=100
    ),
    parametric: bool = option(
        "Simulate records from the fit, with the record's gaps, and test the model's fit.",
        default=False,
    ),
    site_draws: int | None = option(
        "Also draw K subsets of 80% of the sites, and split the variance.", "all sites", metavar="K"
    ),
    hold_warp: bool = option("Keep the warp or the regions as fitted.", default=False),
    block: str | None = option(
        "Resample runs of this many rows, or the groups of a coordinate such as season. With "
        "--parametric, measure the memory on them.",
        "the data's seasons or years, else single rows",
        metavar="LENGTH|COORD",
    ),
    reference: list[str] | None = option(
        "Give intervals for χ with this site. May be repeated.",
        "three sites far apart",
        metavar="NAME",
    ),
    output: OutputPath = Path("bootstrap"),
    seed: Seed = 0,
    device: str | None = option("auto, cpu or cuda.", "as the fit was made"),
    force: Force = False,
) -> Outcome:
    """Refit on resampled or simulated records, for intervals. Run it again to resume or extend."""
    with tracking.tracker() as tracker:
        from dataclasses import replace

        from tailfield.estimators.storage import load_fit
        from tailfield.platform.workflows.bootstrap import run_bootstrap
        from tailfield.products.resampling.parametric import resampler_kind

        found = load_fit(fit)
        found = replace(found, spec=found.spec.replace(device=device or found.spec.device))
        resampler = resampler_kind(parametric)(
            found, seed, block, hold_warp, tuple(reference or ())
        )
        compute = parallel.compute()
        return tracker.conclude(
            run_bootstrap(resampler, replicates, site_draws, output, force, compute, tracker)
        )
