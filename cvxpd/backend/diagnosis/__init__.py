"""Why a model has no solution, found by solving other models in its variables."""
