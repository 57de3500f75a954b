"""The penalties rho of the exact metric: where they start, and how they adapt."""
