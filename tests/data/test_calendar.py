from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from tailfield.data.records.calendar import looks_like_maxima, months, rows_per_year, time_blocks
from tailfield.data.records.observations import Observations
from tailfield.data.space.sites import Sites
from tailfield.errors import InputError


def at(times, **labels):
    return Observations(
        np.zeros((len(times), 2)), Sites.on_grid(2, 1), np.array(times), labels=labels
    )


def every(step, calendar="standard", keep=range(1, 13), end="2007-12-30"):
    times = xr.date_range("2000-01-01", end, freq=step, calendar=calendar)
    return at(times[np.isin(times.month, keep)])


@pytest.mark.parametrize(
    ("observations", "rate", "maxima"),
    [
        (every("D"), 365.25, False),
        (every("6h", end="2000-02-01"), 1461, False),
        (every("D", "360_day"), 360, False),
        (every("D", keep=[12, 1, 2]), 90.25, False),
        (every("D", "noleap", keep=[6, 7, 8]), 92, False),
        (every("MS"), 12, True),
        (every("MS", keep=[6, 7, 8]), 3, True),
        (every("YS"), 1, True),
        (at([1971, 1972, 1975]), 1, True),
        (at(range(30), season=np.arange(30) // 10), 10, False),
        (at(range(30)), None, False),
    ],
)
def test_rows_per_year(observations, rate, maxima):
    assert rows_per_year(observations) == (rate and pytest.approx(rate))
    assert looks_like_maxima(observations) == maxima
    assert looks_like_maxima(replace(observations, maxima=not maxima)) != maxima


def test_a_stated_rate_holds_only_while_the_times_allow_it():
    stated = {"rows_per_year": 90.25}
    assert rows_per_year(replace(every("D"), attrs=stated)) == 90.25
    assert rows_per_year(replace(every("YS"), attrs=stated)) == 1


def test_a_list_of_events_has_its_own_rate():
    days = every("D")
    events = days.take_times(np.sort(np.random.default_rng(0).choice(len(days), 80, replace=False)))
    assert rows_per_year(events) == 10


def test_a_winter_is_one_block():
    winters = every("D", "360_day", keep=[12, 1, 2])
    assert np.bincount(time_blocks(winters)).tolist() == [60, *[90] * 7, 30]
    assert months(winters)[[0, 59, 60]].tolist() == [1, 2, 12]


def test_blocks_by_length_label_and_member():
    rows = at([0, 1, 2] * 2, member=np.repeat(["a", "b"], 3), storm=np.array([5, 5, 9] * 2))
    assert time_blocks(rows, "storm").tolist() == [0, 0, 1, 2, 2, 3]
    assert time_blocks(at(range(6)), "3").tolist() == [0, 0, 0, 1, 1, 1]
    assert time_blocks(at(range(6))) is None
    assert time_blocks(every("YS")) is None
    for block in ("0", "4", "year"):
        with pytest.raises(InputError, match="--block"):
            time_blocks(rows, block)
