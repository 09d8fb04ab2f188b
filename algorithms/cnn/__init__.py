"""Segmentation by neural network, on ONNX Runtime."""
