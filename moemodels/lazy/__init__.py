"""Dask data frames: the same pass over blocks, on partitions."""
