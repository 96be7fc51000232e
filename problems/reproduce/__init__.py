"""Each paper's numeric claims and result figures, for ``ocp reproduce``. A module has `claims` and `figures`."""
