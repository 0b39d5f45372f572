import numpy as np
import torch

from tailfield.families.brown_resnick import BrownResnick, InvertedBrownResnick, RPareto


def test_the_compiled_sums_match_the_terms_at_any_distance():
    rng, (first, second) = np.random.default_rng(0), np.array(np.triu_indices(6, 1))
    values = 1 / rng.exponential(size=(6, 41))
    values[rng.random(values.shape) < 0.2] = np.nan
    gamma = np.exp(rng.uniform(-23, 7, (4, len(first))))
    points = values[first], values[second], gamma[:, :, None]
    terms = BrownResnick().log_density(*map(torch.from_numpy, points))
    found = BrownResnick().summed_log_density(values, first, second, gamma)
    np.testing.assert_allclose(found, terms.nansum(dim=2), rtol=1e-12)
    for other in (InvertedBrownResnick(), RPareto()):
        assert other.summed_log_density(values, first, second, gamma) is None
