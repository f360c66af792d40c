"""The way from a crystal to κ, written once. It runs no job: it asks a driver for each step."""
