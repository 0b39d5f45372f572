from pathlib import Path

import pandas as pd

STUDY = """
title = "Fading dependence"
repeats = 2

[[scenario]]
process = "inverted-scale-mixture"
range = 0.6
delta = 0.45
nugget_value = 0.1
grid = [4, 4]
n = 6000
test_sites = 4

[[method]]
name = "mixture"
nugget = true

[[method]]
name = "lasting"
process = "brown-resnick"
method = "binned"
"""


def test_a_study_of_a_mixture_recovers_delta_and_judges_chi_at_a_level(tailfield):
    Path("study.toml").write_text(STUDY)
    assert tailfield("study", "study.toml", "--workers", 1, "--no-track").status == 0
    means = pd.read_parquet("study/results.parquet").groupby("method").mean(numeric_only=True)
    assert abs(means["delta"]["mixture"] - 0.45) < 0.05
    assert 0 < means["chi_rmse"]["mixture"] < 0.04
    assert means["test_binned_nll"]["mixture"] < means["test_binned_nll"]["lasting"]
