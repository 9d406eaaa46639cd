"""`make gpu-check`: prove and time the library on this machine's GPU. docs/gpu.md describes the steps."""
