"""The bundle methods: their state machine and its checks of a success, and their models."""
