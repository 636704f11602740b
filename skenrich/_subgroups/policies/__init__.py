"""The decision rule of each subgroup design at an interim analysis."""
