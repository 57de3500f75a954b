"""Linear maps, equilibration and the linear systems behind the metrics."""
