"""A toy kind, the means of U, U², U³ ... over the sites, which test_new_kind.py installs."""

from parqlb.kinds.kind import Kind

KIND = Kind(
    "powers",
    calculation="Powers",
    results="PowerResults",
    function="mean_powers",
    pictures={"means": "the mean of each power of the potential"},
    printed_columns=("last_mean",),
    drawn_columns=("last_mean",),
)
