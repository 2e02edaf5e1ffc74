"""The Hydra configuration, shipped as `sbi_rui.conf`."""
