"""The recurrences, each as an endless generator. They never print, time themselves or decide when to stop."""
