from tailfield.commands.options import FitFolder, Seed, Tracking
from tailfield.commands.reading import DataPaths, Reading
from tailfield.platform.outcome import Outcome


def score(
    fit: FitFolder, data: DataPaths, reading: Reading, tracking: Tracking, seed: Seed = 0
) -> Outcome:
    """Score a fit on other times or other sites. Lower is better."""
    observations = reading.open(data)
    with tracking.tracker() as tracker:
        from tailfield.platform.workflows.score import run_score

        return tracker.conclude(run_score(fit, observations, seed, tracker))
