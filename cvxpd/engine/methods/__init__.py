"""Each method as one class, which names itself and sets its recurrence going, and the table of them."""
