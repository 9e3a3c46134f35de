"""Labels that a model contradicts when it has not seen them."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from cubes.labels.class_maps import NO_GROUP

MOST_SUSPECTS = 1000
COLUMNS = ["longitude", "latitude", "year", "label", "predicted", "samples", "share", "score"]


def find_suspects(held_out: pd.DataFrame, unlearnt: Collection[str]) -> pd.DataFrame:
    """The labels of which over half the samples were predicted as one other class.

    A polygon is one label in each season, placed at its most firmly contradicted sample. `share`
    of its samples got that class, and `score` is that times their mean probability. The `unlearnt`
    classes lie in one fold, so every model that judged them had to contradict them.
    """
    rows = held_out[~held_out["label"].isin(list(unlearnt))]
    own = np.where(rows["group"] == NO_GROUP, -2 - np.arange(len(rows)), rows["group"])
    rows, keys = rows.assign(group=own), ["group", "year", "label"]
    rows = rows.assign(samples=rows.groupby(keys)["lon"].transform("size"))
    wrong = rows[rows["predicted"] != rows["label"]]
    rivals = wrong.groupby([*keys, "predicted"])["probability"]
    wrong = wrong.assign(
        share=rivals.transform("size") / wrong["samples"],
        score=rivals.transform("sum").astype("float64") / wrong["samples"],
    )
    firmest = wrong[wrong["share"] > 0.5].sort_values("probability", ascending=False, kind="stable")
    found = firmest.drop_duplicates(keys).rename(columns={"lon": "longitude", "lat": "latitude"})
    return worst([found[COLUMNS].round({"share": 4, "score": 4})])


def worst(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The most suspect of several tables' labels, in order."""
    joined = pd.concat([table for table in tables if len(table)] or [pd.DataFrame(columns=COLUMNS)])
    order = {"by": ["score", "latitude", "longitude"], "ascending": [False, True, True]}
    return joined.sort_values(**order, ignore_index=True).head(MOST_SUSPECTS)
