"""Pure jump processes, event by event: exact, with no grid."""
