"""The demo and then the tutorial's commands, word for word."""

import re
from pathlib import Path

from tests.test_docs import commands


def test_the_demo_and_the_tutorial(tailfield, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")  # The other core is running checks too.
    demo = tailfield("demo", "-o", "demo", "--json").json
    assert demo["metrics"]["chi_rmse"] < 0.5 * demo["metrics"]["stationary_chi_rmse"]
    errors = []
    for words in commands("docs/tutorial.md"):
        ran = tailfield(*words)
        assert ran.status == 0, (words, ran.err)
        errors += re.findall(r"^cep_rmse +(\S+)", ran.out, re.MULTILINE)
    assert float(errors[1]) < float(errors[0])
    assert Path("towns/report.html").is_file()
