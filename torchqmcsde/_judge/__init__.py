"""The fifth job: running sums become an `Estimate`, with the reasons to distrust it."""
