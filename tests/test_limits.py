"""Past a limit, a call is refused by name before it allocates."""

import sys

import pytest
from interpreter import run_python

# Any of these would take gigabytes, so under the cap a late refusal is a MemoryError.
SCRIPT = """
import resource, sys
import numpy as np
from pykoopman_stable import History, Kernel, ParametricKoopman, StableKoopman, load

x = np.random.default_rng(0).normal(size=(30_000, 2))
model = StableKoopman(History(1)).fit(x[:200])
uneven = np.random.default_rng(0).exponential(size=100).cumsum()
apart = np.r_[uneven, uneven + 100 * 365 * 86400]
driven = StableKoopman(History(1), quiet=True).fit(x[:200, 0], u=x[:200, 1], t=apart)
runs = list(x.reshape(300, 100, 2))
with open(sys.argv[1], "wb") as file:
    file.truncate(2**34 + 1)
with open("/proc/self/statm") as file:
    cap = int(file.read().split()[0]) * resource.getpagesize() + 2**28
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for call in (
    lambda: StableKoopman(History(n_past=20_000)).fit(x),
    lambda: StableKoopman(History(order=20_000)).fit(x),
    lambda: model.forecast(x, n_steps=10**10),
    lambda: model.simulate(x[:1], n_steps=10**10),
    lambda: model.score(x, n_steps=10**10),
    lambda: ParametricKoopman().fit(runs, np.ones((300, 5000))),
    lambda: ParametricKoopman(degree=10**9).fit(runs, x[:2400].reshape(300, 16)),
    lambda: StableKoopman(Kernel(n_features=10**6)).fit(x),
    lambda: StableKoopman(Kernel(History(), n_features=10**6)).fit(x),
    lambda: StableKoopman(History()).fit(x[:100], t=uneven, dt=1e-7),
    lambda: driven.forecast(x[:100, 0], x[:200, 1], t=apart),
    lambda: load(sys.argv[1]),
):
    try:
        call()
    except ValueError as error:
        print(error)
"""
CAUSES = [
    "limit is 4096",
    "order=20000",
    *["n_steps=10000000000"] * 3,
    "5000 parameters, and the limit is 16",
    "limits are degree 12 and 256 terms",
    *["n_features"] * 2,
    *["need a grid of"] * 2,
    "limit is 16 GiB",
]


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_each_limit_under_a_memory_cap(tmp_path):
    result = run_python(SCRIPT, tmp_path / "sparse")
    assert result.returncode == 0, result.stderr
    for cause, line in zip(CAUSES, result.stdout.splitlines(), strict=True):
        assert cause in line
