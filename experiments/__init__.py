"""The paper's studies, and benchmarks. Run each as `python -m experiments.<name>`."""
