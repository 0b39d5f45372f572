"""Data sets from a network's prior, made by the public interface and none of training's code."""

import numpy as np
from scipy import signal, special
from scipy.spatial.distance import pdist

import tailfield
from tailfield.feedback import quiet


def unseen(prior, seed, memory=0.0, **fixed):
    """25–100 sites in a box of some hundred km, with 10% gaps and a GEV margin of each site's own.
    Returns the data, the truth with range as a share, and the largest distance."""
    rng = np.random.default_rng(seed)
    count, rows = rng.integers(25, 101), round(np.exp(rng.uniform(*np.log(prior.rows))))
    points = rng.random((count, 2))
    if rng.random() < 0.5:  # Half of the sites gather around three towns.
        towns = rng.random((3, 2))[rng.integers(3, size=count // 2)]
        points[: count // 2] = towns + 0.05 * rng.standard_normal(towns.shape)
    sites = tailfield.Sites.from_coords(points * rng.uniform(100, 400, 2))
    truth = dict(zip(prior.names, rng.uniform(*prior.box), strict=True)) | fixed
    largest = pdist(sites.coords).max()
    known = truth | {"range": truth["range"] * largest}
    if memory:
        z = _remembering(sites, known, rows, memory, rng)
    else:
        known["nugget_value"] = known.pop("nugget", None)
        model = tailfield.model(prior.process, sites, **known)
        z = tailfield.simulate(model, sites, rows, seed)["z"].values
    shape = rng.uniform(0.02, 0.25, count)
    values = rng.uniform(20, 40, count) + rng.uniform(5, 12, count) * (z**shape - 1) / shape
    values[rng.random(values.shape) < 0.1] = np.nan
    return tailfield.Observations.from_values(values, sites), np.array([*truth.values()]), largest


def _remembering(sites, known, rows, memory, rng):
    """A Gaussian scale mixture whose normal scores are autoregressive, with this coefficient."""
    distances = np.linalg.norm(sites.coords[:, None] - sites.coords, axis=-1)
    gamma = known["nugget"] * (distances > 0) + (distances / known["range"]) ** known["smoothness"]
    shocks = rng.standard_normal((rows + 100, len(sites) + 1)) * np.sqrt(1 - memory**2)
    scores = signal.lfilter([1], [1, -memory], shocks, axis=0)[100:]
    w = -special.log_ndtr(scores[:, 1:] @ np.linalg.cholesky(np.exp(-gamma)).T)
    return (1 - known["delta"]) * w - known["delta"] * special.log_ndtr(scores[:, :1])


def rival(prior, data, largest, margins="rank"):
    """The family's usual fit, clipped to the prior's box, and its intervals if it has any."""
    series = {"threshold": prior.threshold, "nugget": True, "method": "binned"}
    options = series if prior.threshold else {"maxima": True}
    with quiet():
        fit = tailfield.fit(data, process=prior.process, margins=margins, warp="none", **options)
    units = np.where(np.array(prior.names) == "range", largest, 1)
    found = np.array([fit.parameters[name] for name in prior.names]) / units
    ends = np.array([fit.intervals.get(name, (np.nan, np.nan)) for name in prior.names]).T / units
    return found.clip(*prior.box), ends
