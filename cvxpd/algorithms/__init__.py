"""The three methods, a recurrence each. They never print, time themselves or decide when to stop."""
