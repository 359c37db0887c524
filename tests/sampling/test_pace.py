"""The warning about the default budget, on a clock that only f moves."""

import warnings
from types import SimpleNamespace

import pytest
from support import cube

from skhpgsg import HPSparseGridInterpolator
from skhpgsg._sampling import calling


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize(
    ("first", "later", "options", "hours"),
    [(36, 36, {}, "1,000"), (500, 1e-3, {}, None), (36, 36, {"max_evals": 5000}, None)],
    ids=["slow", "compiles at first", "a budget of one's own"],
)
def test_a_slow_f_is_pointed_out_once_and_early(
    first, later, options, hours, asynchronous, monkeypatch
):
    spent, said = [], []
    monkeypatch.setattr(calling, "time", SimpleNamespace(perf_counter=lambda: sum(spent)))

    def f(x):
        spent.append(later if spent else first)
        return abs(x[0] - 0.3) + x[1]

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, *_: said.append((len(spent), str(message)))
        HPSparseGridInterpolator(asynchronous=asynchronous, **options).fit(f, cube(2))
    assert len(said) == bool(hours)
    for n_calls, message in said:
        assert n_calls <= 5 and f"allows {hours} hours" in message and "Set max_evals" in message
