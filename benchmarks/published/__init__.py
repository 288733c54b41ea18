"""Reruns of published simulation studies, each printed beside the published figures."""
