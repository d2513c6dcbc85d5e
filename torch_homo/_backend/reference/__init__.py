"""Plain torch twins of the native ops. They define what each op computes."""
