"""The Ericson-Pakes game of investment, entry and exit."""
