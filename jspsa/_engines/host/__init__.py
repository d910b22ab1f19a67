"""The engine for a black box and for `AskTell`."""
