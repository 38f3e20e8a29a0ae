"""What every other package leans on: blocks, threads, checks, labels, progress and storage."""
