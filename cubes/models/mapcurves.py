"""Mapcurves: naming clusters after the classes that they overlap (Konduri et al. 2020, 3.4.1)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cubes.models.kmeans import nearest

OVERLAP = ["region", "phenoregion", "label"]
"""With `count`, the columns of a table of overlaps."""


def goodness_of_fit(overlaps: pd.DataFrame) -> pd.DataFrame:
    """Add each class's `share` of its phenoregion and their `fit` (equation 1), within regions.

    >>> rows = [("a", 0, "rice", 30), ("a", 0, "rye", 10), ("a", 1, "rice", 60)]
    >>> goodness_of_fit(pd.DataFrame(rows, columns=[*OVERLAP, "count"]))["fit"].round(2).tolist()
    [0.25, 0.25, 0.67]
    """
    count = overlaps["count"]
    share = count / overlaps.groupby(["region", "phenoregion"])["count"].transform("sum")
    of_class = count / overlaps.groupby(["region", "label"])["count"].transform("sum")
    return overlaps.assign(share=share, fit=share * of_class)


def pooled(overlaps: pd.DataFrame, name: str) -> pd.DataFrame:
    """The overlaps of all regions, as those of one."""
    return overlaps.assign(region=name).groupby(OVERLAP, as_index=False)["count"].sum()


def best_fits(overlaps: pd.DataFrame) -> pd.DataFrame:
    """For each region and phenoregion, the row of the class that fits best."""
    ranked = goodness_of_fit(overlaps).sort_values(
        ["fit", "share", "label"], ascending=[False, False, True]
    )
    return ranked.drop_duplicates(["region", "phenoregion"])


@dataclass(frozen=True)
class Translation:
    """From phenoregions to classes, region by region."""

    everywhere: np.ndarray
    """For each phenoregion its class's code, share and fit over all regions."""
    regions: dict[str, tuple[np.ndarray, np.ndarray]]
    """The phenoregions that were seen in a region, with their rows there."""

    @classmethod
    def of(
        cls, overlaps: pd.DataFrame, classes: tuple[str, ...], centres: np.ndarray
    ) -> "Translation":
        """A phenoregion without any label takes the class of the most similar, with no share."""

        def entries(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
            rows = rows.sort_values("phenoregion")
            codes = pd.Index(classes).get_indexer(rows["label"])
            values = np.column_stack([codes, rows["share"], rows["fit"]]).astype("float32")
            return rows["phenoregion"].to_numpy(), values

        seen, values = entries(best_fits(pooled(overlaps, "")))
        everywhere = np.zeros((len(centres), 3), "float32")
        everywhere[:, 0] = values[nearest(centres, centres[seen]), 0]
        everywhere[seen] = values
        by_region = best_fits(overlaps).groupby("region")
        return cls(everywhere, {str(name): entries(rows) for name, rows in by_region})

    def table(self, region: str | None) -> np.ndarray:
        """(phenoregion, 3) for a region, with the pooled rows where it has none."""
        table = self.everywhere.copy()
        if region in self.regions:
            seen, values = self.regions[region]
            table[seen] = values
        return table
