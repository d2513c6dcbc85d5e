"""What the tests share: cells, independent answers, several ranks, and the CUDA emulation."""
