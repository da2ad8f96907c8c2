"""The worst cases that `attack` finds: `make attacks` writes docs/worst-cases.md."""
