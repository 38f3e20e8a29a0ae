"""Stored models: the record, its file, export to ONNX, and the formats of earlier releases."""
