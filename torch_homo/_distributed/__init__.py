"""Work that several processes share. Nothing else in the package touches ``torch.distributed``."""
