import csv
import math

import numpy as np
import pytest

from aoi_testbed.paper.experiments import OVER_TIME, POLICIES, TABLES, paper_cells
from aoi_testbed.sweeps.workers import play

# Per policy: an independent simulation's mean regret over 1,000 runs, and the first release's total
# over the first three runs. Then that mean's standard error. Many means lie within their errors of
# each other, so only the exact totals can tell that a mean belongs to the right policy.
REFERENCES = {
    2: ([(1261, 2895), (1017, 1964), (1016, 1925), (1139, 3863), (940, 4099), (971, 1984)], 30),
    3: ([(2701, 8015), (2943, 7539), (2925, 8584), (2536, 6659), (2617, 6200), (2490, 7369)], 50),
    4: (
        [(5545, 20774), (6242, 22300), (6344, 18205), (5056, 12941), (5605, 17836), (5381, 16276)],
        70,
    ),
}


def standard_errors_off(regrets, mean, their_error):
    error = math.hypot(np.std(regrets, ddof=1) / math.sqrt(len(regrets)), their_error)
    return abs(np.mean(regrets) - mean) / error


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("instance", OVER_TIME, ids=lambda instance: f"M={instance.sources}")
@pytest.mark.slow
def test_at_the_papers_size_regret_and_tables_agree(instance, policy):
    wanted = (list(instance.mu), instance.sources, (policy,))
    (cell,) = (
        cell
        for cell in paper_cells(200)
        if (list(cell.scenario.mu), cell.scenario.sources, cell.scenario.policy) == wanted
    )
    assert cell.scenario.slots == 20_000
    references, their_error = REFERENCES[instance.sources]
    mean, first_three = references[POLICIES.index(policy)]
    runs = [play(cell, run) for run in range(3)]
    assert sum(run["regret"] for run in runs) == first_three
    printed = dict(TABLES.values()).get(instance, {}).get(policy)
    runs += [play(cell, run) for run in range(3, cell.runs if printed else 50)]
    regrets = [run["regret"] for run in runs]
    if standard_errors_off(regrets, mean, their_error) > 3:
        # Among 18 skewed samples one may stray. A real difference would show more clearly still.
        regrets += [play(cell, run)["regret"] for run in range(len(runs), 1000)]
    assert standard_errors_off(regrets, mean, their_error) < 3
    if printed:
        pulls = np.mean([run["pulls"] for run in runs], axis=(0, 1))
        assert np.abs(pulls - np.mean(printed.pulls, axis=0)).max() <= 200
        collisions = np.mean([run["collisions"] for run in runs])
        assert collisions == pytest.approx(printed.collisions, rel=0.3)


def test_the_paper_command_makes_every_figure_and_table(lab):
    assert "/ 9825" in lab.start("paper", "--runs", 2, "--out", lab.out).wait()
    names = [f"regret-m{m}" for m in "234"] + [f"regret-against-{x}" for x in ("n", "m", "delta")]
    expected = {
        f"{n}.{kind}" for n in (*names, "table-1", "table-2") for kind in ("png", "pdf", "csv")
    }
    assert {path.name for path in (lab.out / "figures").iterdir()} == expected
    rows = list(csv.DictReader((lab.out / "figures/table-1.csv").read_text().splitlines()))
    assert (rows[0]["paper"], rows[4]["quantity"], rows[4]["paper"]) == (
        "9825",
        "collisions",
        "414",
    )
    assert sum(float(row["ours"]) for row in rows[:4]) == pytest.approx(20_000)
    assert "Theorem 5" in (lab.out / "paper.html").read_text()
