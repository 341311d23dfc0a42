"""The candidates of the mixture. Each follows `protocol.Filler`."""
