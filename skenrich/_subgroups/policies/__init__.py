"""What each subgroup design decides at a look."""
