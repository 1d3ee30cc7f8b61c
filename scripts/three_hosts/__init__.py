"""The parts of scripts/cluster_test."""
